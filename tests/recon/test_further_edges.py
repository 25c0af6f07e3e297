"""Edges that are added to the prior: true ones help, and false ones invent nothing."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from na_pipeline import recon
from na_pipeline.recon.operators.priors import edge_directions, joined_directions
from na_pipeline.settings import ReconSettings
from tests.recon.truth import head, positions, scan


@given(st.integers(0, 10**6))
def test_added_edges_leave_the_others_as_they_are(seed):
    prior = np.random.default_rng(seed).random((8, 8, 8), "f4")
    guide = prior.copy()
    guide[6:, 6:, 6:] -= 0.3 * (prior[6:, 6:, 6:] < 0.9)
    own, joined = (
        edge_directions(prior, 0.005, prior.shape),
        joined_directions(prior, guide, 0.005, prior.shape),
    )
    np.testing.assert_allclose(joined[:, :5], own[:, :5], atol=1e-3)
    assert (joined**2).sum(axis=0).max() <= 1


def test_a_true_edge_restores_contrast_and_a_false_one_makes_none():
    _, _, prior, classes = head()
    x, y, z = positions(classes.shape)
    hidden = classes == 2
    false = (x - 0.14) ** 2 + (y + 0.17) ** 2 + (z + 0.03) ** 2 < 0.07**2
    prior = np.where(hidden, prior[classes == 1][0], prior)
    settings = ReconSettings(matrix=32, beta_u=4e-3)
    problem = recon.prepare(scan(sigma=3e-3), settings, threads=1)
    cr = recon.conventional(problem, settings, threads=1)

    def solve(guide):
        agr = recon.guided(problem, cr, prior, settings, threads=1, guide=guide)
        ratio = recon.initial_decay_ratio(agr)
        made = recon.joint(problem, agr, ratio, prior, settings, threads=1, guide=guide)
        return made.magnitude / problem.scale

    plain, guided = solve(None), solve(prior - np.float32(0.2) * (hidden | false))
    assert abs(guided[hidden].mean() - 40) < 0.7 * abs(plain[hidden].mean() - 40)
    assert guided[false].mean() == pytest.approx(plain[false].mean(), rel=0.05)
