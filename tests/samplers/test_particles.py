import functools
import math

import jax
import numpy as np
import pytest

import cases
import jaxlgs as lgs
import oracles
from jaxlgs.particles.sweep import _resample

# Three blocks, so that particles are resampled twice, at a width where Klein is wrong.
FIVE = np.array(
    [
        [1.5, 0.0, 0.0, 0.0, 0.0],
        [0.7, 1.4, 0.0, 0.0, 0.0],
        [-0.6, 0.7, 1.2, 0.0, 0.0],
        [0.5, -0.6, 0.6, 1.0, 0.0],
        [0.7, 0.5, -0.5, 0.5, 0.8],
    ]
)
TARGETS = {
    "skewed": cases.Case(FIVE, 0.42, np.zeros(5)),
    "off-centre": cases.Case(FIVE, 0.3, np.array([40.3, -7.7, 0.4, 2.6, 1e3])),
    "non-square": cases.Case(FIVE @ oracles.rotation(6)[:5], 0.3, np.linspace(-1, 2, 6)),
}
CHAINS = 6000


@functools.cache
def law(name):
    return TARGETS[name].law()


@pytest.mark.slow
@pytest.mark.parametrize("lookahead", [True, False], ids=["lookahead", "plain"])
@pytest.mark.parametrize(("count", "moves"), [(4, 60), (1, 300), (32, 15)])
def test_the_chain_reaches_the_law(key, x64, count, moves, lookahead):
    for name, case in TARGETS.items():
        algorithm = lgs.particle_mhk(case.target(), count, lookahead=lookahead)
        positions = lgs.run_chains(key, algorithm, CHAINS, 1, moves).positions
        assert law(name).p_value(positions) > oracles.LEVEL, name


@pytest.mark.parametrize("name", TARGETS)
def test_as_many_klein_draws_fail(key, name):
    target = TARGETS[name].target()
    assert law(name).p_value(lgs.klein_sample(key, target, CHAINS).coefficients) < oracles.LEVEL


def test_resampling_gives_each_particle_its_share():
    rng, size, groups = np.random.default_rng(0), 16, 4096
    weights = rng.random(size) ** 8
    weights[[0, 7, -1]] = 1e-30
    uniforms = (np.arange(groups, dtype=np.float32) + 1) / groups
    lanes, _ = _resample(np.tile(np.log(weights, dtype=np.float32)[:, None], groups), uniforms)
    parents, own_groups = np.divmod(np.asarray(lanes).reshape(size, groups), groups)
    assert (own_groups == np.arange(groups)).all()
    offspring = np.bincount(parents.ravel(), minlength=size) / groups
    np.testing.assert_allclose(offspring, size * weights / weights.sum(), atol=2 / groups)


@pytest.mark.slow
def test_the_chain_passes_in_high_dimension_where_klein_fails(key):
    rows, sigma, count = oracles.trapdoor_rows(256), 40.0, 128
    lattice, centers = lgs.Lattice.from_rows(rows), oracles.uniform_centers(rows, count)
    draws = []
    for center, each in zip(centers, jax.random.split(key, count), strict=True):
        target = lgs.LatticeGaussian(lattice, sigma, center)
        run = lgs.run_chains(each, lgs.particle_mhk(target, 32), 1, 1, 7)
        draws.append([run.positions[0, 0], lgs.klein_sample(each, target, 1).coefficients[0]])
    ours, klein = (oracles.offset_score(rows, sigma, centers, x) for x in np.swapaxes(draws, 0, 1))
    assert abs(ours) < oracles.STANDARD_ERRORS and klein < -3 * oracles.STANDARD_ERRORS


@pytest.mark.slow
def test_the_report_foretells_the_run(key):
    rows = oracles.trapdoor_rows(256)
    target = lgs.LatticeGaussian(
        lgs.Lattice.from_rows(rows), 40, oracles.uniform_centers(rows, 1)[0]
    )
    algorithm = lgs.particle_mhk(target, 32)
    report = lgs.assess_particles(key, algorithm, num_sweeps=512)
    plain = lgs.assess_particles(key, lgs.particle_mhk(target, 32, lookahead=False), num_sweeps=512)
    assert 0.1 < report.spread < 0.8 * plain.spread and report.burn_in < plain.burn_in
    run = lgs.run_chains(key, algorithm, 32, 1, 99)
    assert abs(run.acceptance_rate.mean() - report.acceptance_rate) < 0.06
    assert report.suggested_particles * report.suggested_burn_in <= 32 * report.burn_in
    assert report.source == "estimated"


def test_the_estimated_burn_in_is_enough(key):
    algorithm = lgs.particle_mhk(TARGETS["off-centre"].target(), 4)
    run = lgs.run_chains(key, algorithm, CHAINS, 1, total_variation=1e-4)
    assert run.delta_source == "estimated" and run.burn_in < 300
    assert law("off-centre").p_value(run.positions) > oracles.LEVEL


def test_a_needle_that_the_particles_miss_is_not_called_mixed(key):
    case = cases.Case([[10, 0], [5, 9]], 0.5, [5, 4.2])
    finds = math.exp(oracles.klein_log_prob(*case, [[0, 1]])[0])  # it holds all but 1e-16
    report = lgs.assess_particles(key, lgs.particle_mhk(case.target(), 4), 0.01)
    assert report.burn_in == pytest.approx(math.log(100) / (4 * finds), rel=0.01)
    hopeless = lgs.particle_mhk(case._replace(sigma=0.33).target(), 4)
    with pytest.raises(lgs.BudgetError, match=r"so few particles.*use \d+ particles"):
        lgs.run_chains(key, hopeless, 1, 1, total_variation=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda key, target: lgs.particle_mhk(target, 0), "num_particles must be at least 1"),
        (lambda key, target: lgs.particle_mhk(target, 2.5), "num_particles must be an integer"),
        (lambda key, target: lgs.particle_mhk(target, 10**12), "GB of memory.*fewer particles"),
        (lambda key, target: lgs.assess_particles(key, lgs.mhk(target)), "takes a particle_mhk"),
        (
            lambda key, target: lgs.assess_particles(key, lgs.particle_mhk(target, 4), 1.0),
            "total_variation must lie strictly between 0 and 1",
        ),
        (
            lambda key, target: jax.jit(lgs.assess_particles)(key, lgs.particle_mhk(target, 4)),
            "needs concrete input; build the algorithm outside jit",
        ),
    ],
)
def test_bad_input(key, call, message):
    with pytest.raises(ValueError, match=message):
        call(key, TARGETS["skewed"].target())
