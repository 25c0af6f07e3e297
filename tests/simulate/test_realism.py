"""What a real scan adds, each effect against a closed form or a sum over spins."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage, special

from na_pipeline.cli.tools import main
from na_pipeline.errors import UsageError
from na_pipeline.simulate.phantom import Phantom, bundled_phantom, thin_out, with_neck, with_tubes
from na_pipeline.simulate.protocol import TINY, Protocol
from na_pipeline.simulate.scene import draw_scene
from na_pipeline.simulate.signal import filter_transient, noise_free, simulate_acquisition
from na_pipeline.simulate.susceptibility import dipole_field, shimmed
from na_pipeline.simulate.tissues import BRAIN, Tissue
from na_pipeline.simulate.trajectories import make_trajectory, played_trajectory
from na_pipeline.simulate.truth import true_values
from na_pipeline.volume import Volume

SMALL = Protocol(matrix=16, readouts=6, samples=900, noise=0)


@pytest.fixture(scope="module")
def head():
    whole = bundled_phantom()
    tissues, labels = thin_out(whole.tissues, 4), thin_out(whole.labels, 4)
    return Phantom(tissues, tissues, labels)


@pytest.fixture(scope="module")
def block():
    choices = [0, Tissue.CSF, Tissue.VITREOUS, Tissue.CORTICAL_GM, Tissue.WM]
    codes = np.random.default_rng(0).choice(choices, (6, 7, 6)).astype(np.uint8)
    volume = Volume(codes, np.diag([-20.0, 20, 20, 1]))
    return Phantom(volume, volume)


def test_a_sphere_has_no_field_inside_and_a_dipole_outside():
    affine = np.array([[0, 1.0, 0, -24], [0, 0, 1.5, -24], [-1, 0, 0, 24], [0, 0, 0, 1]])
    points = apply_affine(affine, np.moveaxis(np.indices((48, 48, 32)), 0, -1))
    radius, b0 = np.linalg.norm(points, axis=-1), np.array([0.6, 0, 0.8])
    field = dipole_field(Volume(np.float32(radius <= 8), affine), b0).data
    far = (radius > 13) & (radius < 20)
    exact = (8 / radius[far]) ** 3 * ((points[far] @ b0 / radius[far]) ** 2 - 1 / 3)
    assert np.linalg.norm(field[far] - exact) < 0.15 * np.linalg.norm(exact)
    assert abs(field[radius < 4].mean()) < 0.01


def test_the_shim_removes_harmonics_of_second_order_and_no_others():
    x, y, z = np.indices((11, 11, 11)) - 5.0
    target, cubic = x**2 + y**2 + z**2 <= 25, x * y * z
    field = 3 + x - z + x * y + 2 * y * z - x * z + 3 * (x**2 - y**2) + 2 * z**2 - x**2 - y**2
    np.testing.assert_allclose(shimmed(Volume(field + cubic, np.eye(4)), target), cubic, atol=1e-3)


def test_the_heads_field_has_a_real_size_and_is_high_above_the_sinuses(head):
    brain = head.points_mm(*BRAIN)
    low, high = (
        draw_scene(
            head, replace(TINY, susceptibility=True, field_strength_t=tesla)
        ).off_resonance_hz(brain)
        for tesla in (3, 7)
    )
    np.testing.assert_allclose(high, low * 7 / 3, atol=1e-3)
    assert 0.1 < low.std() / (3 * 11.262) < 0.25
    orbitofrontal = np.linalg.norm(brain - (0, 20, -20), axis=1) < 10
    assert low[orbitofrontal].mean() > 2 * low.std()


@pytest.mark.parametrize("susceptibility", [False, True])
def test_all_effects_together_equal_the_sum_over_spins(block, susceptibility):
    protocol = replace(
        SMALL,
        susceptibility=susceptibility,
        frequency_offset_hz=-7,
        gradient_delay_us=(30, -20, 50),
        tissue_relaxation=True,
        texture=0.1,
    )
    scene = draw_scene(block, protocol, 2)
    codes, geometry = block.tissues.data, scene.geometry
    points = apply_affine(block.tissues.affine, np.argwhere(codes))
    codes = codes[codes > 0]
    texture = ndimage.map_coordinates(
        scene.texture.data, apply_affine(np.linalg.inv(scene.texture.affine), points).T, order=1
    )
    mmol_l = np.select([codes == Tissue.WM, codes == Tissue.CORTICAL_GM], [116 / 3, 58]) * texture
    placed = apply_affine(scene.t1w_to_scanner, points)
    amounts = 8 * np.where(mmol_l, mmol_l, 145) * next(scene.sensitivities(placed))
    k = played_trajectory(protocol, geometry.axes, np.arange(protocol.samples))
    waves = np.exp(-2j * np.pi * k @ ((placed - geometry.centre_mm) @ geometry.axes).T / 220)
    hertz = scene.off_resonance_hz(points)
    assert np.ptp(hertz) > 100 if susceptibility else set(hertz) == {-7}

    for echo in noise_free(block, protocol, scene, threads=1).echoes:
        t = echo.echo_time_ms + echo.dwell_time_ms * np.arange(protocol.samples)
        decays = np.array([scene.relaxation[code].decay(t) for code in codes])
        spins = amounts[:, None] * decays * np.exp(-2j * np.pi * np.outer(hertz, t) / 1e3)
        exact = np.einsum("vs,rsv->rs", spins, waves)
        for part in (np.s_[:, :], np.s_[:, 450:]):
            error = np.linalg.norm((echo.data[0, 0] - exact)[part])
            assert error < 3e-3 * np.linalg.norm(exact[part])
        np.testing.assert_array_equal(echo.trajectory, make_trajectory(protocol))


@settings(max_examples=15)
@given(samples=st.tuples(*[st.integers(0, 4)] * 3))
def test_each_gradient_coil_lags_by_its_own_delay(samples):
    protocol = replace(SMALL, readout_ms=9, gradient_delay_us=[10 * n for n in samples])
    axes = np.array([[0, 0, -1.0], [1, 0, 0], [0, -1, 0]])  # read is y, phase -z and slice -x
    nominal, played = make_trajectory(protocol), played_trajectory(protocol, axes, np.arange(900))
    for axis, lag in zip((2, 0, 1), samples, strict=True):
        np.testing.assert_allclose(played[:, lag:, axis], nominal[:, : 900 - lag, axis], atol=1e-4)
        assert not played[:, :lag, axis].any()


def test_the_filter_spoils_the_first_samples_only_and_leaves_the_noise(block):
    ideal = 0.5 + special.sici(np.pi * np.arange(4))[0] / np.pi
    np.testing.assert_allclose(filter_transient(60)[:4], ideal, atol=2e-3)
    plain, spoiled = (
        simulate_acquisition(block, replace(SMALL, noise=1e-4, adc_filter_samples=n), threads=1)
        for n in (0, 5)
    )
    for before, after in zip(plain.echoes, spoiled.echoes, strict=True):
        np.testing.assert_array_equal(after.data[..., 5:], before.data[..., 5:])
        np.testing.assert_allclose(after.data[..., 0], before.data[..., 0] / 2, rtol=2e-3)


def test_the_neck_reaches_out_of_the_field_of_view_and_is_seen(head):
    protocol = replace(SMALL, samples=24, tilt_deg=0, phase_rad=0)
    neck = with_neck(head).points_mm(Tissue.SOFT_TISSUE)
    below = head.centre_mm()[2] - neck[:, 2]
    assert below.max() > 180
    assert with_neck(with_tubes(head)).points_mm(Tissue.SOFT_TISSUE)[:, 2].min() == neck[:, 2].min()
    without, seen = (
        abs(
            simulate_acquisition(head, replace(protocol, neck=on), threads=1).echoes[0].data.flat[0]
        )
        for on in (False, True)
    )
    in_view = 25 * 0.064 * np.sum((neck[:, 2] < -71) & (below < 110))
    assert seen - without > 1.2 * in_view


def test_relaxation_and_texture_belong_to_the_person_and_not_to_the_scan(head):
    protocol = replace(TINY, tissue_relaxation=True, texture=0.08)
    first, again = (draw_scene(head, protocol, seed) for seed in (1, 2))
    other = draw_scene(replace(head, seed=1), protocol, 1)
    assert first.relaxation == again.relaxation != other.relaxation
    assert true_values(head, first) == true_values(head, again) != true_values(head, other)
    assert len({first.relaxation[t] for t in (Tissue.CSF, Tissue.VITREOUS, *BRAIN[:4])}) == 6
    assert (first.texture.data.mean(), first.texture.data.std()) == pytest.approx((1, 0.08), 0.02)


def test_the_truth_follows_the_texture_except_in_fluid(head):
    raised = Volume(np.full((3, 3, 3), 1.1), from_matvec(200 * np.eye(3), [-200] * 3))
    truth = true_values(head, replace(draw_scene(head, TINY), texture=raised))
    expected = {"wm": 42.53, "lesion": 63.8, "putamen": 63.8, "vitreous": 145, "gm_wm": 1.5}
    assert {name: truth[name] for name in expected} == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("flag", "stated"), [("--saturation", 0.1), ("--no-saturation", None)])
def test_the_files_state_a_repetition_time_only_if_it_had_an_effect(tmp_path, flag, stated):
    size = ["--matrix", "8", "--readouts", "4", "--samples", "30", "--phantom-mm", "8"]
    call = ["simulate", str(tmp_path), "--protocol", "realistic", *size, "--t1w-mm", "4", flag]
    assert main([*call, "--field-strength-t", "1.5", "--no-susceptibility"]) == 0
    sidecar = json.loads(next(tmp_path.glob("sub-01/anat/*kspace.json")).read_text())
    assert sidecar.get("RepetitionTime") == stated
    assert (sidecar["FlipAngle"], sidecar["MagneticFieldStrength"]) == (90, 1.5)


@pytest.mark.parametrize(
    "changes",
    [
        {"gradient_delay_us": (1, 2)},
        {"gradient_delay_us": (float("nan"),)},
        {"frequency_offset_hz": -500},
        {"adc_filter_samples": 128},
        {"texture": 5},
        {"field_strength_t": 0},
    ],
)
def test_an_impossible_value_names_its_flag(changes):
    with pytest.raises(UsageError, match="--" + next(iter(changes)).replace("_", "-")):
        replace(TINY, **changes)
