"""What must not change a law: a long orthogonal vector, the scale, a far shift of the centre."""

import jax
import numpy as np
import pytest
import scipy.linalg

import cases
import jaxlgs as lgs
import oracles

ROWS, SIGMA, CENTER = np.array([[10.0, 0.0], [5.0, 9.0]]), 2.0, np.array([5.0, 4.2])
LAW = oracles.lattice_law(ROWS, SIGMA, CENTER)
COUNT = 8000
# The length of the third vector, where it stands, and the centre along it as a share of that.
LONG = [(1e5, 2, 0.4), (1e5, 0, 0.5), (1e12, 1, -7.3), (1e12, 2, 0.5), (1e18, 0, 0.4)]


def with_long_vector(length, place, share):
    rows = scipy.linalg.block_diag(ROWS, length)[np.insert([0, 1], place, 2)]
    return rows, np.append(CENTER, share * length)


def from_chain(build):
    def draw(key, target):
        return lgs.run_chains(key, build(target), COUNT, 1, 150).positions[:, 0]

    return draw


def at_centers(key, target):
    centers = np.tile(target.center, (COUNT, 1))
    return lgs.sample_at_centers(key, target.lattice, target.sigma, centers).coefficients


SAMPLERS = {
    "sample": lambda key, target: lgs.sample(key, target, COUNT).coefficients,
    "sample_at_centers": at_centers,
    "mhk": from_chain(lgs.mhk),
    "mhk, wider": from_chain(cases.CHAINS["mhk, wider"]),
    "mtmk": from_chain(cases.CHAINS["mtmk"]),
    "particle_mhk": from_chain(cases.KINDS["particle"]),
    "smk": from_chain(lambda target: lgs.smk(target, 2.5 * target.sigma)),
}


def targets():
    """Each with the columns of the coefficients that follow `LAW`, and what to take from them."""
    for length, place, share in LONG:
        rows, center = with_long_vector(length, place, share)
        yield rows, SIGMA, center, np.delete(np.arange(3), place), 0
    rows, center = with_long_vector(*LONG[0])
    for scale in (1e-8, 1e8):
        yield rows * scale, SIGMA * scale, center * scale, [0, 1], 0
    far = np.array([3_000_000, -2_000_000, 11])
    yield rows, SIGMA, center + far @ rows, [0, 1], far[None, :2]


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLERS)
def test_samplers(key, x64, name):
    for rows, sigma, center, columns, shift in targets():
        target = lgs.LatticeGaussian(lgs.Lattice.from_rows(rows), sigma, center)
        drawn = np.asarray(SAMPLERS[name](key, target))
        assert LAW.p_value(drawn[:, columns] - shift) > oracles.LEVEL, (rows, center)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sample", "mhk"])
def test_traced_samplers(key, x64, name):
    draw = jax.jit(SAMPLERS[name])
    for rows, sigma, center, columns, shift in targets():
        drawn = np.asarray(
            draw(key, lgs.LatticeGaussian(lgs.Lattice.from_rows(rows), sigma, center))
        )
        assert LAW.p_value(drawn[:, columns] - shift) > oracles.LEVEL, (rows, center)


def test_klein_fails_that(key):
    rows, center = with_long_vector(*LONG[0])
    target = lgs.LatticeGaussian(lgs.Lattice.from_rows(rows), SIGMA, center)
    assert LAW.p_value(lgs.klein_sample(key, target, COUNT).coefficients[:, :2]) < oracles.LEVEL


def test_gibbs_keeps_the_law(key, x64):
    for rows, sigma, center, columns, shift in targets():
        target = lgs.LatticeGaussian(lgs.Lattice.from_rows(rows), sigma, center)
        start = np.tile(lgs.babai(target.lattice, center), (COUNT, 1))
        start[:, columns] = LAW.draw(COUNT) + shift
        run = lgs.run_chains(key, lgs.gibbs(target), COUNT, 1, 20, initial_position=start)
        assert LAW.p_value(np.asarray(run.positions)[:, 0, columns] - shift) > oracles.LEVEL


@pytest.mark.slow
def test_a_tilt_below_the_rounding_of_the_centre_still_counts(key, x64):
    """The second vector leans towards the first, which is worth exp(0.8) a step."""
    rows, center = np.array([[0, 0, 1e5], [10, 0, 8e-5], [5, 9, 0]]), [*CENTER, 4e4]
    law = oracles.Law.from_log_weights(
        LAW.values, np.log(LAW.probabilities) + 0.8 * LAW.values[:, 0]
    )
    target = lgs.LatticeGaussian(lgs.Lattice.from_rows(rows), SIGMA, center)
    for name in ("mhk", "sample"):
        drawn = SAMPLERS[name](key, target)[:, 1:]
        assert law.p_value(drawn) > oracles.LEVEL > LAW.p_value(drawn)


@pytest.mark.slow
@pytest.mark.parametrize("length", [1e5, 1e12])
def test_a_long_skewed_plane(key, x64, length):
    rows = scipy.linalg.block_diag(ROWS, ROWS * length)
    target = lgs.LatticeGaussian(lgs.Lattice.from_rows(rows), SIGMA, [*CENTER, *CENTER * length])
    drawn = np.asarray(lgs.sample(key, target, COUNT).coefficients)
    assert LAW.p_value(drawn[:, :2]) > oracles.LEVEL and (drawn[:, 2:] == [0, 1]).all()


def test_the_burn_in_ignores_a_long_vector(key):
    burn_ins = []
    for rows, center in (with_long_vector(1e5, 0, 0.0), with_long_vector(1e12, 0, 0.4)):
        chain = lgs.mhk(lgs.LatticeGaussian(lgs.Lattice.from_rows(rows), SIGMA, center))
        burn_ins.append(lgs.run_chains(key, chain, 1, 1, total_variation=1e-3).burn_in)
    assert burn_ins[0] == burn_ins[1] > 10


@pytest.mark.slow
def test_the_decoder(key, x64):
    for decode in (lgs.closest_vector, jax.jit(lgs.closest_vector)):
        for rows, _, center, columns, shift in targets():
            if decode is not lgs.closest_vector and np.any(shift):
                center = center - np.append(shift[0] @ ROWS, 0)  # a traced array is rounded
                shift = 0
            found = decode(key, lgs.Lattice.from_rows(rows), center[None])
            assert (np.asarray(found.coefficients)[:, columns] - shift).tolist() == [[0, 1]]


@pytest.mark.slow
def test_the_estimate(key, x64):
    for rows, sigma, center, _, _ in targets():
        target = lgs.LatticeGaussian(lgs.Lattice.from_rows(rows), sigma, center)
        length = np.abs(rows).max()
        distance = abs(center[2] - length * np.round(center[2] / length))
        expected = LAW.log_mass + np.log(1 + (distance == length / 2)) - (distance / sigma) ** 2 / 2
        value, error = map(float, lgs.estimate_log_mass(key, target, 4096))
        assert abs(value - expected) < 6 * error < 0.2 + (1e-14 if x64 else 1e-6) * abs(expected)
