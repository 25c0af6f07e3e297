"""The fast solver against the paper's algorithm, run until it has converged."""

from functools import cache

import pytest

from benchmarks.agreement import BETA_U, CASES, CONVERGED, Comparison, direct_sums, rows

pytestmark = [pytest.mark.slow, pytest.mark.parametrize(("method", "anchor"), CASES)]
# The fast operator is good to about 1e-3, which moves the cost at a minimum by less than this.
SAME_COST = 1e-4


@cache
def comparison():
    return Comparison(16, BETA_U)


@cache
def runs(method, anchor):
    with direct_sums():
        found = comparison().runs(method, anchor, CONVERGED)
    print(*rows(method, anchor, found), sep="\n")
    return found


def test_regional_means_agree(method, anchor):
    found = runs(method, anchor)
    assert found["fast"].means_from(found["reference"]) < (0.02 if method == "AGRdm" else 0.01)


def test_run_on_the_fast_solver_reaches_the_same_cost(method, anchor):
    found = runs(method, anchor)
    excess = found["fast, run on"].cost_over(found["reference"])
    if anchor:  # the shallow valley of docs/explanation/solvers.md, which the reference stays above
        assert -0.12 < excess < SAME_COST
    else:
        assert abs(excess) < SAME_COST


def test_the_default_stop_leaves_the_cost_within_one_percent(method, anchor):
    """It stops once the means have settled, before the cost has (docs/explanation/solvers.md)."""
    found = runs(method, anchor)
    excess = found["fast"].cost_over(found["reference"])
    assert -SAME_COST < excess < (SAME_COST if method == "CR" else 0.01)
