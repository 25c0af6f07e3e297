from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from na_pipeline.acquisition import Echo
from na_pipeline.errors import InputError
from na_pipeline.recon.preprocess.combining import clean
from na_pipeline.recon.preprocess.compression import plan_compression
from na_pipeline.recon.preprocess.screening import screen
from na_pipeline.simulate.protocol import PAPER
from na_pipeline.simulate.trajectories import make_trajectory
from tests.recon.truth import codes, noise, relative_error, spokes

POINTS = np.random.default_rng(0).uniform(-0.28, 0.28, (3, 30))


def signal(k, times_ms):
    return np.exp(-2j * np.pi * k @ POINTS).mean(axis=-1) * np.exp(-times_ms / 8)


def echo_of(k, sigma=0.01, averages=1, seed=0, dwell_ms=0.02):
    clean_signal = signal(k, dwell_ms * np.arange(k.shape[1]))
    data = clean_signal + sigma * noise(np.random.default_rng(seed), averages, 1, *k.shape[:2])
    return Echo(data.astype(np.complex64), k, 0.5, dwell_ms)


def screened(echo):
    return screen(echo, plan_compression(echo.trajectory, echo.dwell_time_ms))


@settings(max_examples=8)
@given(st.sampled_from(["tpi", "radial"]), st.integers(20, 1500), st.sampled_from([24, 64]))
def test_compressed_readouts_obey_the_same_model(kind, samples, matrix):
    protocol = replace(PAPER, trajectory=kind, samples=samples, matrix=matrix, readouts=60)
    k, dwell_ms = make_trajectory(protocol), protocol.dwell_time_ms
    plan = plan_compression(k, dwell_ms)
    short, rest = plan.apply(signal(k, dwell_ms * np.arange(samples)))
    model = plan.gains * signal(plan.trajectory, dwell_ms * plan.positions)
    assert relative_error(short, model) < 2e-3
    assert np.linalg.norm(rest) < 2e-3 * np.linalg.norm(short)
    for _, matrix in plan.segments:  # orthonormal, so white noise stays white
        np.testing.assert_allclose(matrix.T @ matrix, np.eye(matrix.shape[1]), atol=1e-5)


def test_oversampled_readouts_shrink_and_others_pass_unchanged():
    assert len(plan_compression(spokes(40, 2000, 32), 0.01).gains) < 150
    k = spokes(40, 32, 32)
    plan = plan_compression(k, 0.5)
    assert plan.discarded == 0
    np.testing.assert_array_equal(plan.trajectory, k)


def test_noise_is_measured_from_what_compression_discards():
    result = screened(echo_of(spokes(200, 400, 12), sigma=0.02))
    assert np.sqrt(result.noise_covariance[0, 0].real / 2) == pytest.approx(0.02, rel=0.02)
    assert result.valid.all() and not result.warnings


@pytest.mark.parametrize("samples", [24, 400])
def test_dropouts_and_spikes_are_found_and_drift_is_not(samples):
    echo = echo_of(spokes(300, samples, 12))
    echo.data[:] *= np.geomspace(1, 0.2, 300, dtype=np.float32)[:, None]
    dropped, spiked = [0, 17, *range(100, 130), 299], [5, 200]
    echo.data[0, 0, dropped] = 0.01 * noise(np.random.default_rng(1), len(dropped), samples)
    echo.data[0, 0, spiked, samples // 2] += 0.8
    result = screened(echo)
    assert np.flatnonzero(~result.valid[0]).tolist() == sorted(dropped + spiked)
    assert (result.dropouts, result.spikes) == (len(dropped), len(spiked))
    assert codes(result) == ["readouts-rejected"]
    assert [result.warnings[0].facts[key] for key in ("dropped", "spiked")] == [33, 2]


def test_an_average_of_noise_is_rejected_and_a_missing_readout_is_not_counted():
    echo = echo_of(spokes(100, 200, 10), averages=3)
    echo.data[1] = 0.01 * noise(np.random.default_rng(1), 1, 100, 200)
    echo.data[2, :, 90:] = 0
    result = screened(echo)
    assert result.valid.sum(axis=1).tolist() == [100, 0, 90]
    assert result.dropouts == 100


@pytest.mark.parametrize(("value", "cause"), [(np.nan, "not finite"), (0, "only zeros")])
def test_unusable_samples_are_refused(value, cause):
    echo = echo_of(spokes(50, 100, 8))
    echo.data[:] = value
    with pytest.raises(InputError, match=cause):
        screened(echo)


def test_echoes_are_weighted_by_their_noise_and_averages():
    k = spokes(200, 300, 10)
    first = echo_of(k, 0.01, averages=6)
    second = replace(echo_of(k, 0.02, averages=4, seed=1), echo_time_ms=5.0)
    cleaned = clean([first, second], compress=True)
    assert cleaned.noise == pytest.approx(cleaned.gain * 0.01 / np.sqrt(6), rel=0.02)
    for echo, weight in zip(cleaned.echoes, (1, np.sqrt(4 / 6) / 2), strict=True):
        data, weights = echo.mean(range(len(echo.valid)))
        np.testing.assert_allclose(weights / echo.gains, weight, rtol=0.02)
        left = data[0] - cleaned.gain * weights * signal(
            echo.trajectory, echo.times_ms - echo.echo_time_ms
        )
        assert left.real.std() == pytest.approx(cleaned.noise, rel=0.05)


def test_an_array_is_whitened_and_reduced_to_the_coils_that_hold_signal():
    rng, k = np.random.default_rng(2), spokes(200, 300, 10)
    times = 0.02 * np.arange(300)
    sources = np.stack([signal(k, times), signal(k[..., ::-1], times)])
    coupling = np.eye(6) + 0.3 * noise(rng, 6, 6)
    data = np.tensordot(noise(rng, 6, 2), sources, 1)
    data += np.tensordot(coupling, 0.002 * noise(rng, 6, 200, 300), 1)
    data = np.concatenate([data, np.zeros_like(data[:1])])  # a dead channel
    cleaned = clean([Echo(data[None], k, 0.5, 0.02)], compress=True)
    assert (cleaned.details["Coils"], cleaned.details["VirtualCoils"]) == (7, 2)
    echo = cleaned.echoes[0]
    model = [
        echo.gains * signal(q, echo.times_ms - 0.5)
        for q in (echo.trajectory, echo.trajectory[..., ::-1])
    ]
    model, rows = np.reshape(model, (2, -1)).T, echo.data[0].reshape(2, -1).T
    left = rows - model @ np.linalg.lstsq(model, rows, rcond=None)[0]
    covariance = left.conj().T @ left / len(left) / (2 * cleaned.noise**2)
    np.testing.assert_allclose(covariance, np.eye(2), atol=0.15)
