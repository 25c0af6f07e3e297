import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from na_pipeline.anatomy.resampling import average_onto, rebinned, resample
from na_pipeline.volume import Volume


def centred(matrix, shape):
    return from_matvec(matrix, -matrix @ (np.array(shape) - 1) / 2)


def ramp(shape, affine):
    return apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1)) @ [1.0, -2.0, 0.5]


@given(st.integers(0, 10**6), st.sampled_from("CF"), st.sampled_from([resample, average_onto]))
def test_a_ramp_survives_any_pair_of_grids(seed, order, function):
    rng = np.random.default_rng(seed)
    turns = Rotation.random(2, rng).as_matrix()
    sheared = turns[0] * rng.uniform(1, 1.5, 3) * [-1, 1, 1] + rng.uniform(-0.02, 0.02, (3, 3))
    source = centred(sheared, (30, 31, 32))
    target = centred(turns[1] * rng.uniform(0.5, 3, 3), (4, 5, 6))
    volume = Volume(np.asarray(ramp((30, 31, 32), source), order=order), source)
    np.testing.assert_allclose(
        function(volume, (4, 5, 6), target), ramp((4, 5, 6), target), atol=1e-3
    )


def test_averaging_neither_aliases_nor_spreads_an_edge():
    x = np.arange(100.0)[:, None, None] * np.ones((1, 8, 8))
    target = from_matvec(np.diag([1.72] * 3), [5, 2, 2])
    stripes = Volume(np.cos(np.pi * x), np.eye(4))
    assert resample(stripes, (50, 2, 2), target).std() > 0.5
    assert average_onto(stripes, (50, 2, 2), target).std() < 0.15
    edge = average_onto(Volume(1.0 * (x > 40), np.eye(4)), (50, 2, 2), target)[:, 0, 0]
    assert np.sum((edge > 0.01) & (edge < 0.99)) <= 2
    assert 5 + 1.72 * (np.sum(1 - edge) - 0.5) == pytest.approx(40.5, abs=0.1)


@given(st.integers(0, 10**6), st.sampled_from("CF"), st.floats(0.6, 9.0))
def test_rebinning_is_averaging_onto_a_parallel_grid(seed, order, spacing_mm):
    rng = np.random.default_rng(seed)
    data = np.asarray(rng.integers(0, 100, rng.integers(1, 20, 3)), order=order)
    volume = Volume(data, from_matvec(np.diag(rng.uniform(0.5, 3, 3)), rng.normal(size=3)))
    result = rebinned(volume, spacing_mm)
    expected = average_onto(volume, result.data.shape, result.affine)
    assert result.data.dtype == np.float32
    np.testing.assert_allclose(result.data, expected, atol=1e-3)
