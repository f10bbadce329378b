"""The schedule for GPUs: its law, run on a CPU, and what its lowered text shows."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cases
import jaxlgs as lgs
import oracles
from jaxlgs.core import devices

CASE = cases.NARROW["off-centre"]


@pytest.fixture
def as_gpu(monkeypatch):
    monkeypatch.setattr(devices, "_BUSY_LANES", 2**13)
    with devices.assume_platform("gpu"):
        yield


@pytest.mark.slow
def test_exact_draws_follow_the_law_and_kleins_do_not(key, x64, as_gpu):
    law, target = CASE.law(), CASE.target()
    assert law.p_value(lgs.sample(key, target, cases.DRAWS).coefficients) > oracles.LEVEL
    assert law.p_value(lgs.klein_sample(key, target, cases.DRAWS).coefficients) < oracles.LEVEL


def test_draws_at_many_centres_follow_the_law(key, as_gpu):
    centers = np.tile(CASE.center, (20_000, 1))
    draws = lgs.sample_at_centers(key, CASE.target().lattice, CASE.sigma, centers)
    assert CASE.law().p_value(draws.coefficients) > oracles.LEVEL


@pytest.mark.slow
@pytest.mark.parametrize("kind", cases.KINDS)
def test_chains_keep_the_law(key, as_gpu, kind):
    law, algorithm = CASE.law(), cases.KINDS[kind](CASE.target())
    run = lgs.run_chains(key, algorithm, 10_000, 1, 100, initial_position=law.draw(10_000))
    assert law.p_value(run.positions[:, 0]) > oracles.LEVEL and run.move_rate.mean() > 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("burn_in", "thin", "draws"), [(0, 1, 263), (301, 7, 41), (2, 259, 3)])
def test_both_schedules_make_the_same_moves(key, burn_in, thin, draws):
    def run():
        algorithm = lgs.smk(CASE.target())
        result = lgs.run_chains(key, algorithm, 8, draws, burn_in, thin, observable=jnp.abs)
        return result.positions, result.move_rate, result.means, result.final_state.states.position

    with devices.assume_platform("gpu"):
        counted = run()
    for ours, theirs in zip(counted, run(), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["every width", "panels", "skewed"])
def test_both_schedules_draw_the_same_points(key, name):
    rng, n = np.random.default_rng(0), {"every width": 21, "panels": 150, "skewed": 6}[name]
    norms = rng.permutation(np.geomspace(3e-3, 5, n) if n == 21 else np.geomspace(0.5, 3, n))
    coupling = np.eye(n) + np.triu(rng.normal(size=(n, n)), 1) * (9 if n == 6 else 0.1 / n)
    lattice = lgs.Lattice.from_columns(norms[:, None] * coupling)
    target = lgs.LatticeGaussian(lattice, 1.0, rng.normal(size=n))
    assert (lgs.mhk(target)._plan.coupling.wrapped is not None) == (name == "skewed")
    with devices.assume_platform("gpu"):
        unrolled = lgs.klein_sample(key, target, 256).coefficients
    assert (unrolled != lgs.klein_sample(key, target, 256).coefficients).any(axis=1).mean() < 0.02


def open_loops_and_branches(function, key, platform):
    """A counted loop compares its counter with a constant, and nothing else."""
    text = jax.export.export(jax.jit(function), platforms=[platform])(key).mlir_module()
    conditions = re.findall(r"(?s)cond \{\n(.*?)stablehlo\.return", text)
    counted = r"(?:.* stablehlo\.constant .*\n)?.* stablehlo\.compare +LT, %iterArg\w*, %c.*\s*"
    # The choice of platform is a case on a constant.
    branches = len(re.findall(r"(?m)^\s*\}, \{$", text)) - text.count('"stablehlo.case"(%c')
    return sum(not re.fullmatch(counted, each) for each in conditions), branches


@pytest.mark.slow
@pytest.mark.parametrize("kind", cases.KINDS)
def test_a_run_lowered_for_a_gpu_never_waits_for_the_host(key, kind):
    algorithm = cases.KINDS[kind](lgs.LatticeGaussian(lgs.named_lattice("D130"), 0.5))

    def run(key):
        return lgs.run_chains(key, algorithm, 64, 5, 300, 3).positions

    assert open_loops_and_branches(run, key, "cuda") == (0, 0)
    assert min(open_loops_and_branches(run, key, "cpu")) > 0


def test_rejection_waits_once_a_round(key):
    sampler = lgs.exact_sampler(lgs.LatticeGaussian(lgs.named_lattice("D130"), 0.9))
    assert open_loops_and_branches(lambda key: sampler.sample(key, 99), key, "cuda") == (1, 0)


def test_a_users_own_vmap_has_no_branch(key):
    algorithm = lgs.smk(CASE.target())

    def move(key):
        state = algorithm.init(jnp.zeros(3, int))
        return jax.vmap(algorithm.step, (0, None))(jax.random.split(key, 64), state)

    assert open_loops_and_branches(move, key, "cuda") == (0, 0)


@pytest.mark.slow
def test_detection_never_waits_for_the_host(key):
    def llr(key):
        channel = jax.random.normal(key, (20_000, 8, 8), jnp.complex64)
        return lgs.mimo.detect(key, channel[..., 0], channel, 0.1, lgs.mimo.qam(16)).llr

    assert open_loops_and_branches(llr, key, "cuda") == (0, 0)


def test_proposals_drawn_ahead_follow_the_length_of_the_run(key, as_gpu):
    algorithm = lgs.mhk(CASE.target())

    def most_lanes(moves):
        run = jax.jit(lambda key: lgs.run_chains(key, algorithm, 16, moves).positions)
        return max(map(int, re.findall(r"u32\[(\d+)\]", str(run.trace(key).jaxpr))))

    assert (most_lanes(3), most_lanes(1024)) == (16 * 3, 16 * 256)
