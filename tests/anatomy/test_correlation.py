import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view

from na_pipeline.anatomy.correlation import correlate_within


@given(st.integers(0, 10**6))
def test_each_place_has_the_sum_of_the_products(seed):
    rng = np.random.default_rng(seed)
    pattern = rng.normal(size=rng.integers(1, 7, 3))
    image = rng.normal(size=pattern.shape + rng.integers(0, 9, 3))
    expected = np.tensordot(sliding_window_view(image, pattern.shape), pattern, 3)
    np.testing.assert_allclose(correlate_within(image, pattern), expected, atol=1e-10)
