"""What can be checked from a trace alone: JAX's debugging modes, and the lowering for CUDA."""

import math
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cases
import jaxlgs as lgs
from jaxlgs.core import devices

CASE = cases.NARROW["non-square"]


def chains(method):
    return lambda key, target, _: lgs.run_chains(key, cases.CHAINS[method](target), 8, 4, 2)


def own_loop(key, target, _):
    algorithm = lgs.smk(target)
    states = jax.vmap(algorithm.init)(jnp.zeros((8, target.lattice.dimension), int))
    step = jax.vmap(lambda state, key: algorithm.step(key, state))
    return jax.lax.scan(step, states, jax.random.split(key, (4, 8)))


def gradient_of_expectation(key, target, _):
    return jax.grad(lambda target: lgs.expectation(key, jnp.sum, target, 8))(target)


def delta_scan(_, target, series):
    sigmas = target.sigma * jnp.linspace(0.5, 2, 7)
    return (
        lgs.mixing_time(target.lattice, sigmas, target.center, series=series),
        lgs.log_delta(lgs.named_lattice("Leech"), sigmas),
        lgs.smoothing_parameter(target.lattice, 0.1, series),
        jax.grad(lambda target: target.log_prob([0, 0, 0], series))(target),
    )


def second_derivatives(_, target, series):
    def log_prob(matrix):
        lattice = lgs.Lattice.from_gram(matrix)
        return lgs.klein_log_prob(lgs.LatticeGaussian.from_covariance(lattice, matrix), [0, 1, 0])

    return jax.hessian(log_prob)(target.sigma * jnp.eye(3)), lgs.moments(target, series)


PROGRAMS = {
    **{method: chains(method) for method in ("mhk, wider", "smk", "gibbs", "mtmk")},
    "own loop": own_loop,
    "integers": lambda key, target, _: lgs.sample_integers(key, target.sigma, target.center),
    "klein": lambda key, target, _: lgs.klein_sample(key, target, 8),
    "exact": lambda key, target, _: lgs.sample(key, target, 8),
    "centres": lambda key, t, _: lgs.sample_at_centers(key, t.lattice, t.sigma, t.center[None]),
    "decoding": lambda key, target, _: lgs.closest_vector(key, target.lattice, target.center[None]),
    "estimator": lambda key, target, _: lgs.estimate_log_mass(key, target, 64),
    "expectation": gradient_of_expectation,
    "delta scan": delta_scan,
    "second derivatives": second_derivatives,
}


def arguments():
    return CASE.target(), lgs.theta_series(CASE.target().lattice, center_slack=math.inf)


def cuda_text(program, *inputs):
    return jax.export.export(jax.jit(program), platforms=["cuda"])(*inputs).mlir_module()


def faults_for_a_gpu(text):
    products = re.findall(r"stablehlo\.dot_general.*", text)
    rounded = [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line]
    return rounded + [line for line in text.splitlines() if "callback" in line]


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMS)
def test_no_key_is_reused_and_no_tracer_leaks(key, name):
    inputs = arguments()
    with jax.debug_key_reuse(True), jax.checking_leaks():
        typed = jax.eval_shape(PROGRAMS[name], key, *inputs)
    old_style = jax.eval_shape(PROGRAMS[name], jax.random.PRNGKey(0), *inputs)
    chex.assert_trees_all_equal_shapes_and_dtypes(typed, old_style)


@pytest.mark.slow
def test_concrete_calls_are_clean_too_with_either_kind_of_key():
    def draw(make_key):
        target = CASE.target()
        return (
            lgs.sample(make_key(3), target, cases.DRAWS).coefficients,
            lgs.run_chains(make_key(4), lgs.mhk(target), 16, 10, total_variation=0.01).positions,
        )

    with jax.debug_key_reuse(True), jax.checking_leaks():
        typed = draw(jax.random.key)
    chex.assert_trees_all_equal(typed, draw(jax.random.PRNGKey))


@pytest.mark.slow
def test_one_lattice_serves_both_dtypes_in_one_process(key):
    target, series = arguments()
    lattice, programs = target.lattice, []

    def program(sigma, center):
        moved = lgs.LatticeGaussian(lattice, sigma, center)
        return (
            lgs.klein_sample(key, moved, 8),
            lgs.log_delta(lattice, sigma, center, series),
            lgs.log_mass(lattice, sigma),
            lgs.log_mass(lgs.named_lattice("D4"), sigma),
        )

    for is_double in (True, False):
        with jax.enable_x64(is_double):
            programs.append(jax.jit(program).trace(0.4, jnp.ones(4)))
            assert ("f64" in programs[-1].lower().as_text()) == is_double


@pytest.fixture
def accelerator_tiles():
    with devices.assume_platform("gpu"):
        yield


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMS)
def test_the_cuda_lowering_keeps_full_precision_and_stays_on_the_device(
    key, accelerator_tiles, name
):
    def program(key, leaves):
        return jax.tree.leaves(PROGRAMS[name](key, *jax.tree.unflatten(structure, leaves)))

    leaves, structure = jax.tree.flatten(arguments())
    text = cuda_text(program, key, leaves)
    assert faults_for_a_gpu(text) == [] and ("dot_general" in text or name == "integers")


@pytest.mark.slow
def test_blocked_products_and_trees_keep_full_precision_too(key, accelerator_tiles):
    noise = np.random.default_rng(0).normal(size=(300, 300)) / 100
    algorithm = lgs.mhk(lgs.LatticeGaussian(lgs.Lattice.from_rows(np.eye(300) + noise), 0.4))
    text = cuda_text(lambda key: lgs.run_chains(key, algorithm, 50_000, 1).positions, key)
    assert faults_for_a_gpu(text) == [] and "x50000xf32" in text  # all chains in one tile
    sampler = lgs.exact_sampler(cases.Case(cases.SKEWED, 0.07, [0.41, 0.33, 0.27]).target())
    text = cuda_text(lambda key: sampler.sample(key, 8).points, key)
    assert faults_for_a_gpu(text) == []
    # A few draws take a round of trials that fills a GPU, not one that fills its memory.
    assert 10**5 < max(map(int, re.findall(r"tensor<(\d+)xui32>", text))) < 10**6


def test_those_checks_find_a_plain_product_and_a_callback():
    assert faults_for_a_gpu(cuda_text(lambda x: x @ x, jnp.eye(2)))
    assert faults_for_a_gpu(jax.jit(lambda x: jax.debug.print("{}", x)).lower(1.0).as_text())


def test_traced_coefficients_that_are_not_integers_are_marked():
    target = lgs.LatticeGaussian(lgs.named_lattice("Z2"), 0.5)
    rows = np.array([[1, -2], [0.5, 0], [np.nan, 0], [0, 0.9999999], [1e12, 0]])
    for function in (target.log_prob, target.points, lambda x: lgs.klein_log_prob(target, x)):
        values = jax.jit(function)(rows)
        np.testing.assert_allclose(values[0], function([1, -2]), rtol=1e-6)
        assert np.isnan(values[1:]).all()


@pytest.mark.slow
@pytest.mark.parametrize("build", [lgs.mhk, lgs.smk, lgs.gibbs])
def test_a_chain_with_a_bad_traced_start_is_marked(key, build):
    algorithm = build(lgs.LatticeGaussian(lgs.named_lattice("Z2"), 1.0))
    run = jax.jit(lambda start: lgs.run_chains(key, algorithm, 2, 1, 99, initial_position=start))
    assert np.isnan(run(np.array([[1, 2], [0.5, 2]])).acceptance_rate).tolist() == [False, True]


def test_an_asymmetric_traced_matrix_is_marked():
    @jax.jit
    def derived(matrix):
        target = lgs.LatticeGaussian.from_covariance(lgs.named_lattice("Z2"), matrix)
        return lgs.Lattice.from_gram(matrix).log_volume, lgs.klein_log_prob(target, [0, 0])

    assert np.isfinite(derived(np.array([[1, 0.45], [0.45, 1]]))).all()
    assert np.isnan(derived(np.array([[1, 0.9], [0, 1]]))).all()


def test_a_bad_width_under_grad_is_marked():
    lattice = lgs.Lattice.from_rows([[2, 0], [1, 0.5]])
    narrow = lgs.theta_series(lattice, sigma_range=(0.3, 0.4))
    slope = jax.grad(lambda sigma, series: lgs.log_mass(lattice, sigma, series=series))
    assert np.isnan([slope(-1.0, None), slope(2.0, narrow)]).all()


@pytest.mark.slow
def test_a_vmap_over_widths_compiles_without_an_error_in_the_log(key, capfd):
    def draw(sigma):
        return lgs.klein_sample(key, lgs.LatticeGaussian(lgs.named_lattice("Z2"), sigma), 37)

    assert jax.vmap(draw)(np.array([0.3, 0.5, 9])).is_valid.all()
    assert "simplification loop" not in capfd.readouterr().err
