import jax
import numpy as np
import pytest

import cases
import jaxlgs as lgs
import oracles

pytestmark = pytest.mark.lenient
CASE = cases.Case([[1.2, 0], [0.5, 0.8]], 0.45, [0.3, 0.1])


@pytest.mark.slow
@pytest.mark.parametrize("method", cases.KINDS)
def test_blackjax_runs_every_chain(key, method):
    blackjax = pytest.importorskip("blackjax")
    _, (states, infos) = blackjax.util.run_inference_algorithm(
        key, cases.KINDS[method](CASE.target()), 150_000, initial_position=np.zeros(2, np.int32)
    )
    assert CASE.law().p_value(states.position[99::100]) > oracles.LEVEL
    assert abs(infos.is_accepted.mean() - infos.acceptance_rate.mean()) < 0.01


@pytest.mark.slow
def test_a_run_converts_to_arviz(key):
    arviz = pytest.importorskip("arviz")
    run = lgs.run_chains(key, lgs.mhk(CASE.target()), 4, 500)
    data = lgs.to_arviz(run, CASE.target())
    np.testing.assert_array_equal(data.posterior["coefficients"], run.positions)
    points = np.asarray(run.positions) @ np.array(CASE.rows)
    np.testing.assert_allclose(data.posterior["points"], points, atol=1e-6)
    ours = lgs.diagnose(run)
    np.testing.assert_allclose(ours.r_hat, arviz.rhat(data)["coefficients"], 1e-3)
    np.testing.assert_allclose(ours.effective_sample_size, arviz.ess(data)["coefficients"], 0.01)


def test_a_constant_coefficient_is_not_a_fault():
    positions = np.random.default_rng(0).integers(0, 2, (8, 400, 3))
    positions[..., 1] = 7
    verdict = lgs.diagnose(positions)
    assert verdict.is_constant.tolist() == [False, True, False] and not verdict.is_stuck.any()
    assert (verdict.r_hat < 1.01).all() and (verdict.effective_sample_size > 2000).all()


def test_stuck_chains_are_found():
    positions = np.random.default_rng(0).integers(0, 5, (8, 400, 3))
    positions[3] = 9
    verdict = lgs.diagnose(positions)
    assert np.flatnonzero(verdict.is_stuck).tolist() == [3] and (verdict.r_hat > 1.1).all()
    frozen_apart = lgs.diagnose(np.repeat(positions[:, :1], 400, axis=1))
    assert frozen_apart.is_stuck.all() and np.isinf(frozen_apart.r_hat).all()


def test_optax_can_step_a_target_as_a_pytree(float64):
    optax = pytest.importorskip("optax")
    observed, target = CASE.law().draw(1000), CASE._replace(sigma=0.7).target()

    def loss(target):
        return -lgs.klein_log_prob(target, observed).mean()

    gradient = jax.jit(jax.grad(loss))(target)
    stepped = optax.apply_updates(target, jax.tree.map(lambda leaf: -0.01 * leaf, gradient))
    rows, sigma = np.asarray(stepped.lattice.basis).T, float(stepped.sigma)
    center = np.asarray(stepped.center - stepped.shift)
    expected = -oracles.klein_log_prob(rows, sigma, center, observed).mean()
    assert float(loss(stepped)) == pytest.approx(expected, abs=1e-9) and expected < loss(target)
