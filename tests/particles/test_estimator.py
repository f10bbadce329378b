import jax
import numpy as np
import pytest
import scipy.linalg

import cases
import jaxlgs as lgs
import oracles

S1 = cases.SIGMA_AT_S1


def copies_of_e8(count):
    basis = scipy.linalg.block_diag(*[lgs.named_lattice("E8").basis] * count)
    exact = count * oracles.e8_shell_law(S1).log_mass
    return lgs.LatticeGaussian(lgs.Lattice.from_columns(basis), S1), exact


@pytest.mark.slow
def test_the_estimator_on_32_copies_of_e8(key):
    target, exact = copies_of_e8(32)
    value, error = map(float, lgs.estimate_log_mass(key, target, 100_000))
    assert abs(value - exact) < min(0.1, 6 * error)


@pytest.mark.slow
def test_the_estimators_error_bars_cover_as_often_as_they_claim(key):
    target, exact = copies_of_e8(4)
    estimate = jax.jit(lambda key: lgs.estimate_log_mass(key, target, 2048))
    values, errors = np.array([estimate(each) for each in jax.random.split(key, 400)]).T
    scores = np.abs(values - exact) / errors
    assert 0.56 < (scores < 1).mean() < 0.79 and 0.88 < (scores < 2).mean() < 0.995


@pytest.mark.parametrize(
    "case", [cases.NARROW["non-square"], (cases.SKEWED, 0.07, [0.41, 0.33, 0.27])]
)
def test_the_estimator_off_centre(key, case):
    case = cases.Case(*case)
    value, error = map(float, lgs.estimate_log_mass(key, case.target(), 4096))
    assert abs(value - case.law().log_mass) < 6 * error < 0.1
