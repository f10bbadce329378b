"""Chains get no credit for agreeing inside a trap."""

import jax
import numpy as np
import pytest

import cases
import jaxlgs as lgs
import oracles
from jaxlgs.convergence.witness import Witness

ROWS = [[0.2, 0], [0, 1]]


@pytest.mark.slow
@pytest.mark.parametrize("height, is_trap", [(0.5, True), (0.1, False)])
def test_exact_draws_judge_a_coefficient_that_never_moves(key, height, is_trap):
    target = cases.Case(ROWS, 0.15, [0, height]).target()
    run = lgs.run_chains(key, lgs.smk(target), 8, 400)
    for verdict in (lgs.diagnose(run), lgs.diagnose(run.positions, target)):
        assert verdict.is_constant.tolist() == [False, True] and verdict.r_hat[0] < 1.1
        assert verdict.r_hat[1] == (np.inf if is_trap else 1)
        assert (verdict.is_stuck == is_trap).all()
    assert lgs.diagnose(jax.device_get(run)).r_hat[1] == np.inf  # nothing left to check against


def test_a_trap_is_found_where_no_coefficient_is_constant():
    target = cases.Case([[0.2, 1], [0, 1]], 0.15, [0, 0.5]).target()
    positions = np.random.default_rng(0).integers(-1, 2, (8, 400, 1)) * np.array([1, -1])
    verdict = lgs.diagnose(positions, target)
    assert not verdict.is_constant.any() and verdict.is_stuck.all()
    assert np.isinf(verdict.r_hat).all()


def test_positions_that_never_change_prove_nothing():
    verdict = lgs.diagnose(np.full((8, 400, 2), 3))
    assert verdict.is_stuck.all() and np.isinf(verdict.r_hat).all()
    assert (verdict.effective_sample_size == 1).all()


@pytest.mark.parametrize("build", [lgs.mhk, lgs.smk])
def test_a_witness_has_the_targets_law_and_not_the_proposals(key, build):
    case = cases.Case([[1.2, 0], [0.5, 0.8]], 0.4, [7.3, -3.1])
    law, draws = case.law(), Witness.of(build(case.target(), 0.9)).draw(key, 1000)
    for power in (1, 2):
        middle = law.values[law.probabilities.argmax()]
        expected = law.probabilities @ (law.values - middle) ** power
        assert oracles.is_mean((draws - middle) ** power, expected)
