import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cases
import jaxlgs as lgs
import oracles

CHAINS = 12_000
BURN_IN = {"mhk": 100, "mtmk": 40, "smk": 700, "gibbs": 1500}
# Powers of the exact transition matrices show that these three need longer.
SLOW = {("smk", "non-square"): 3000, ("gibbs", "off-centre"): 5500, ("gibbs", "far"): 3500}


def after(key, algorithm, moves, start=None):
    run = lgs.run_chains(key, algorithm, CHAINS, 1, moves - 1, initial_position=start)
    return np.asarray(run.positions[:, 0])


@pytest.mark.parametrize("name", cases.ALL)
@pytest.mark.parametrize("method", cases.CHAINS)
def test_chains_reach_the_law_from_babais_point(key, x64, method, name):
    case = cases.ALL[name]
    moves = SLOW.get((method, name), BURN_IN[method.split(",")[0]])
    positions = after(key, cases.CHAINS[method](case.target()), moves)
    assert case.law().p_value(positions) > oracles.LEVEL


@pytest.mark.parametrize("name", cases.NARROW)
def test_as_many_klein_draws_fail(key, name):
    case = cases.NARROW[name]
    draws = lgs.klein_sample(key, case.target(), cases.DRAWS).coefficients[:CHAINS]
    assert case.law().p_value(draws) < oracles.LEVEL


def balance_p_value(key, algorithm, case):
    starts = [case.law().draw(CHAINS, seed) for seed in range(8)]
    ends = [after(jax.random.fold_in(key, i), algorithm, 1, x) for i, x in enumerate(starts)]
    return oracles.symmetry_p_value(np.vstack(starts), np.vstack(ends))


@pytest.mark.parametrize("method", cases.CHAINS)
def test_detailed_balance(key, x64, method):
    case = cases.NARROW["off-centre"]
    assert balance_p_value(key, cases.CHAINS[method](case.target()), case) > oracles.LEVEL


def test_klein_and_the_short_ratio_break_detailed_balance(key):
    case = cases.NARROW["off-centre"]
    klein = lgs.klein_sample(key, case.target(), cases.DRAWS).coefficients
    assert oracles.symmetry_p_value(case.law().draw(cases.DRAWS), klein) < oracles.LEVEL
    short_ratio = dataclasses.replace(cases.CHAINS["mhk, wider"](case.target()), _excess=None)
    assert balance_p_value(key, short_ratio, case) < oracles.LEVEL


def test_mhk_follows_the_exact_law_of_its_return_to_zero(key, x64):
    run = lgs.run_chains(key, lgs.mhk(cases.e8_at_s1()), 200_000, 8)
    is_zero, moves = ~np.asarray(run.positions).any(axis=2), np.arange(1, 9)
    assert oracles.is_mean(is_zero, 0.686925 + (1 - 1 / 2.259266) ** moves * (1 - 0.686925))
    assert not oracles.is_mean(is_zero[:, -1], 0.304048)


@pytest.mark.slow
@pytest.mark.parametrize("method", cases.KINDS)
def test_a_users_own_vmap_keeps_the_law(key, method):
    case = cases.NARROW["off-centre"]
    algorithm, starts = cases.KINDS[method](case.target()), case.law().draw(CHAINS)

    def move(states, move_key):
        moved, info = jax.vmap(algorithm.step)(jax.random.split(move_key, CHAINS), states)
        return moved, (info, (moved.position != states.position).any(axis=1))

    states = jax.vmap(algorithm.init)(jnp.asarray(starts))
    states, (info, has_moved) = jax.lax.scan(move, states, jax.random.split(key, 20))
    assert case.law().p_value(states.position) > oracles.LEVEL
    np.testing.assert_array_equal(info.has_moved, has_moved)
    assert has_moved.any()
    surprise = np.asarray(info.is_accepted, float) - np.asarray(info.acceptance_rate)
    assert oracles.is_mean(surprise.ravel(), 0)


@pytest.mark.slow
def test_vmap_of_step_equals_step(key):
    algorithm = lgs.mhk(cases.SMOOTH["skewed, smooth"].target())
    keys = jax.random.split(key, (2, 3))
    state = algorithm.init([0, 0, 0])
    nested = jax.vmap(jax.vmap(lambda key: algorithm.step(key, state)[0].position))(keys)
    plain = [[algorithm.step(key, state)[0].position for key in row] for row in keys]
    np.testing.assert_array_equal(nested, plain)


def test_smk_at_small_sigma_accepts_without_moving(key):
    target = cases.Case(cases.SKEWED, 0.05, [0, 0, 0]).target()
    run = lgs.run_chains(key, lgs.smk(target), CHAINS, 1, 50)
    assert (run.acceptance_rate == 1).all() and (run.move_rate == 0).all()


@pytest.mark.slow
def test_smk_does_not_drift_in_a_long_float32_run(key):
    algorithm = lgs.smk(cases.SMOOTH["skewed, smooth"].target())
    states = lgs.run_chains(key, algorithm, CHAINS, 1, 2000).final_state.states
    fresh = jax.vmap(algorithm.init)(states.position)
    np.testing.assert_allclose(states.deviations, fresh.deviations, atol=5e-5)


def test_a_narrow_proposal_is_refused_or_flagged(key):
    target = cases.NARROW["skewed"].target()
    with pytest.raises(ValueError, match=r"narrower than sigma.*not uniformly ergodic"):
        lgs.mhk(target, 0.3)
    algorithm = jax.jit(lambda width: lgs.mhk(target, width))(0.3)
    assert np.isnan(lgs.run_chains(key, algorithm, CHAINS, 1).acceptance_rate).all()
