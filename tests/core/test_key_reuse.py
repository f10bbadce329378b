"""`jax_debug_key_reuse` sees each of our calls use its key, and use it once."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cases
import jaxlgs as lgs

TARGET = cases.NARROW["non-square"].target


def step(key):
    algorithm = lgs.mhk(TARGET())
    return algorithm.step(key, algorithm.init(jnp.zeros(3, int)))


def preimages(key):
    lattice = lgs.qary_lattice([[1, 2, 3]], 7, reduce=True)
    return lgs.sample_preimages(key, lattice, [[1, 2, 3]], [5], 7, 1.0, 3)


def at_centers(key):
    """The deep hole is beyond plain rejection, and gets a second go."""
    return lgs.sample_at_centers(key, lgs.named_lattice("E8"), 0.1, np.eye(8)[:3])


CALLS = {
    "klein_sample": lambda key: lgs.klein_sample(key, TARGET(), 8),
    "step": step,
    "detect": lambda key: lgs.mimo.detect(key, np.ones(2), np.eye(2), 1.0, lgs.mimo.qam(4)),
    "assess_particles": lambda key: lgs.assess_particles(key, lgs.particle_mhk(TARGET(), 4)),
    "delta_curve": lambda key: lgs.delta_curve(key, TARGET().lattice, [0.3], max_terms=1),
    "closest_vector": lambda key: lgs.closest_vector(key, TARGET().lattice, TARGET().center[None]),
    "coupled_total_variation": lambda key: lgs.coupled_total_variation(key, lgs.smk(TARGET()), 64),
    "design_lattice": lambda key: lgs.design_lattice(key, 2, num_starts=1, num_steps=2),
    "estimate_log_mass": lambda key: lgs.estimate_log_mass(key, TARGET(), 64),
    "expectation": lambda key: lgs.expectation(key, jnp.sum, TARGET(), 8),
    "run_chains": lambda key: lgs.run_chains(key, lgs.mhk(TARGET()), 8, 4, total_variation=0.01),
    "sample": lambda key: lgs.sample(key, TARGET(), 8),
    "sample_at_centers": at_centers,
    "sample_integers": lambda key: lgs.sample_integers(key, 1.0),
    "sample_preimages": preimages,
    "short_vector": lambda key: lgs.short_vector(key, TARGET().lattice, num_trials=64),
    "tune_smk": lambda key: lgs.tune_smk(key, TARGET(), 2, 8),
}


@pytest.fixture(autouse=True)
def checking():
    with jax.debug_key_reuse(True):
        yield


def test_every_function_that_takes_a_key_is_listed():
    functions = inspect.getmembers(lgs, inspect.isfunction)
    keyed = {name for name, each in functions if "key" in inspect.signature(each).parameters}
    assert keyed == set(CALLS) - {"step", "detect"}


@pytest.mark.lenient  # Optax
@pytest.mark.parametrize("name", CALLS)
def test_a_second_call_with_one_key_is_noticed(key, name):
    CALLS[name](key)
    with pytest.raises(jax.errors.KeyReuseError):
        CALLS[name](key)


@pytest.mark.slow
@pytest.mark.parametrize("implementation", ["threefry2x32", "rbg"])
def test_it_is_noticed_under_jit_too(implementation):
    def draw(first, second):
        return lgs.sample_integers(first, 1.0), CALLS["klein_sample"](second)

    key = jax.random.key(0, impl=implementation)
    jax.jit(lambda key: draw(*jax.random.split(key))).trace(key)
    with pytest.raises(jax.errors.KeyReuseError):
        jax.jit(lambda key: draw(key, key)).trace(key)


@pytest.mark.slow
def test_continuing_a_run_is_no_reuse(key):
    def in_two_parts(key):
        first = lgs.run_chains(key, algorithm, 8, 4)
        return lgs.run_chains(key, algorithm, 8, 4, initial_state=first.final_state)

    algorithm = lgs.mhk(TARGET())
    jax.jit(in_two_parts).trace(key)
    in_two_parts(key)
    with pytest.raises(jax.errors.KeyReuseError):
        lgs.run_chains(key, algorithm, 8, 4)
