"""Exact draws from orthogonal sums and from q-ary lattices."""

import copy
import pickle

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.special
import scipy.stats

import cases
import jaxlgs as lgs
import oracles
from jaxlgs.distribution import Form
from jaxlgs.klein.prefixes import PrefixTable
from jaxlgs.prepare.problem import prepare
from jaxlgs.rejection.codes import CodeSource, Walk
from jaxlgs.rejection.exact import plan_rejection
from jaxlgs.rejection.sums import SumSource

COUNT = 20_000
E8 = lgs.named_lattice("E8").basis
HEXAGONAL = np.array([[1.0, 0.5], [0.0, 0.75**0.5]])


def planned(target, kind):
    sampler = lgs.exact_sampler(target)
    assert isinstance(sampler._envelope, kind)
    return sampler


def copies_of_e8(count):
    """A shuffled basis of the sum, and a target on a rotation of it."""
    n = 8 * count
    basis = scipy.linalg.block_diag(*[E8] * count)[:, np.random.default_rng(0).permutation(n)]
    lattice = lgs.Lattice.from_columns(oracles.rotation(n) @ basis)
    return basis, lgs.LatticeGaussian(lattice, cases.SIGMA_AT_S1)


@pytest.mark.slow
def test_shuffled_and_rotated_copies_of_e8(key):
    basis, target = copies_of_e8(17)  # too many for the whole to be reduced
    sampler, law = planned(target, SumSource), oracles.e8_shell_law(cases.SIGMA_AT_S1)
    assert len(sampler._envelope.stacks) == 1

    def norms(draws):
        return oracles.half_norms((np.asarray(draws.coefficients) @ basis.T).reshape(-1, 17, 8))

    draws = sampler.sample(key, 4000)
    assert law.p_value(norms(draws)) > oracles.LEVEL
    assert np.abs(np.corrcoef(norms(draws).T) - np.eye(17)).max() < 6 / 4000**0.5
    points = np.asarray(draws.coefficients) @ target.lattice.basis.T
    np.testing.assert_allclose(draws.points, points, atol=1e-5)
    assert 1.5 < draws.num_trials / 4000 < 2.3


def test_klein_is_wrong_on_copies_of_e8(key):
    basis, target = copies_of_e8(2)
    points = np.asarray(lgs.klein_sample(key, target, 4000).coefficients) @ basis.T
    norms = oracles.half_norms(points.reshape(-1, 8))
    assert oracles.e8_shell_law(cases.SIGMA_AT_S1).p_value(norms) < oracles.LEVEL


# Two planes, round points near their deep holes.
PLANES = scipy.linalg.block_diag(HEXAGONAL, 1.1 * HEXAGONAL)
HOLES = np.array([0.49, 0.28, 0.56, 0.32])


@pytest.mark.parametrize("mixing", [np.eye(4, dtype=int), oracles.unimodular(4, 50).astype(int)])
def test_a_sum_with_a_covariance_and_a_shift_in_any_basis(key, x64, mixing):
    root, shift = oracles.rotation(4) * [1.0, 2.0, 0.5, 3.0], np.array([3.0, -1.0, 0.2, 1e3])
    lattice = lgs.Lattice.from_columns(root @ PLANES).change_basis(mixing)
    target = lgs.LatticeGaussian.from_covariance(
        lattice, 0.12**2 * root @ root.T, root @ HOLES + shift, shift=shift
    )
    draws = planned(target, SumSource).sample(key, COUNT)
    x = np.asarray(draws.coefficients) @ mixing.T
    assert oracles.lattice_law(PLANES.T, 0.12, HOLES).p_value(x) > oracles.LEVEL
    np.testing.assert_allclose(draws.points, x @ (root @ PLANES).T + shift, atol=1e-3)


def test_a_slight_coupling_is_weighed_and_not_dropped(key):
    """At this σ, a cosine of 5e-5 changes the odds between tied points by a fifth."""
    sigma, rows = 0.012, np.array([[1.0, 0.0, 0.0], [5e-5, 1.0, 0.0], [0.0, 0.0, 1.0]])
    center = np.array([0.5, 0.5, 0.0]) @ rows
    sampler = planned(lgs.LatticeGaussian(lgs.Lattice.from_rows(rows), sigma, center), SumSource)
    x = sampler.sample(key, COUNT).coefficients
    assert oracles.lattice_law(rows, sigma, center).p_value(x) > oracles.LEVEL
    assert oracles.lattice_law(np.eye(3), sigma, [0.5, 0.5, 0]).p_value(x) < oracles.LEVEL


@pytest.mark.parametrize(
    ("columns", "sigma"),
    [([[1, 1e-15], [0, 1]], 1e-8), ([[1, 0.3], [0, 1e17]], 0.05), ([[1, 1e-5], [0, 1]], 1e-3)],
)
def test_a_small_cosine_that_decides_the_law_joins_the_parts(columns, sigma):
    center = np.array(columns) @ [0.5, 0.5]
    target = lgs.LatticeGaussian(lgs.Lattice.from_columns(columns), sigma, center)
    assert not isinstance(lgs.exact_sampler(target)._envelope, SumSource)


def test_a_sum_rounded_to_float32_is_still_drawn_by_parts():
    _, target = copies_of_e8(6)
    lattice = lgs.Lattice.from_columns(target.lattice.basis.astype(np.float32))
    sampler = planned(lgs.LatticeGaussian(lattice, target.sigma), SumSource)
    assert sampler._envelope.correction is not None and sampler.expected_trials < 3


def box_law(is_member, m, sigma, center, reach=4):
    """Of the integer points themselves, by brute force."""
    middle = np.round(center).astype(int)
    points = oracles.box(middle - reach, middle + reach)
    points = points[is_member(points)]
    return oracles.Law.from_log_weights(points, -(((points - center) / sigma) ** 2).sum(1) / 2)


CENTER = np.array([0.45, -1.4, 7.6, 0.5, 2.35])
SYSTEMS = {
    "binary": ([[1, 1, 1, 1, 1]], 2),
    "prime": ([[1, 2, 3, 4, 6]], 7),
    "prime power": ([[2, 1, 3, 1, 2], [0, 2, 2, 0, 2]], 4),
    "composite": ([[2, 3, 4, 9, 1]], 12),
}


def solves(matrix, modulus, syndrome=0):
    return lambda points: ((points @ np.array(matrix).T - syndrome) % modulus == 0).all(axis=1)


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_kernel_follows_the_law(key, x64, name):
    lattice = lgs.qary_lattice(*SYSTEMS[name])
    sampler = planned(lgs.LatticeGaussian(lattice, 0.22, CENTER), CodeSource)
    assert isinstance(sampler._envelope.words, Walk)
    draws = sampler.sample(key, COUNT)
    assert box_law(solves(*SYSTEMS[name]), 5, 0.22, CENTER).p_value(draws.points) > oracles.LEVEL
    np.testing.assert_array_equal(np.asarray(draws.coefficients) @ lattice.basis.T, draws.points)


@pytest.mark.parametrize("modulus", [7, 6])
def test_an_image_follows_the_law(key, x64, modulus):
    word, sigma = np.array([1, 2, 3, 5, 4]), 0.6
    words = np.arange(modulus)[:, None] * word % modulus
    lattice = lgs.qary_lattice([word], modulus, "image")
    center = ((word + 3) % modulus - 3) / 2 + CENTER / 50  # nearly midway between two words
    sampler = planned(lgs.LatticeGaussian(lattice, sigma, center), CodeSource)
    assert isinstance(sampler._envelope.words, PrefixTable)
    law = box_law(lambda z: (z % modulus == words[z[:, 0] % modulus]).all(1), 5, sigma, center, 6)
    assert law.p_value(sampler.sample(key, COUNT).points) > oracles.LEVEL


def test_a_scaled_coset_with_a_width_for_each_coordinate(key):
    (matrix, q), widths = SYSTEMS["prime"], np.array([0.15, 0.2, 0.3, 0.25, 0.9])
    shift, unit = np.array([3, 0, 0, 0, 0]), 0.1 * 2**0.5
    lattice = lgs.qary_lattice(matrix, q, reduce=True).scaled(unit)
    target = lgs.LatticeGaussian.from_covariance(
        lattice, np.diag(unit * widths) ** 2, unit * CENTER, shift=unit * shift
    )
    points = np.rint(planned(target, CodeSource).sample(key, COUNT).points / unit)
    assert box_law(solves(matrix, q, 3), 5, widths, CENTER, 6).p_value(points) > oracles.LEVEL


@pytest.mark.parametrize("sigma", [1e-3, 1e-9, 1e-200])
def test_ties_keep_equal_odds_at_any_width(key, sigma):
    """An odd point has ten nearest points in D5."""
    center = np.array([1, 0, 0, 0, 0])
    target = lgs.LatticeGaussian(lgs.qary_lattice(*SYSTEMS["binary"]), sigma, center)
    neighbours = center + np.vstack([np.eye(5, dtype=int), -np.eye(5, dtype=int)])
    law = oracles.Law(neighbours, np.full(10, 0.1))
    assert law.p_value(planned(target, CodeSource).sample(key, COUNT).points) > oracles.LEVEL


def binary_kernel(k, m):
    rng = np.random.default_rng(1)
    return rng.integers(0, 2, (k, m)), rng.random(m)


def odd_p_value(matrix, sigma, center, points):
    """Tests how often each coordinate is odd, against Poisson's sum over the dual code."""
    z = np.arange(-3, 5)
    bias = scipy.special.softmax(-(((z - center[:, None]) / sigma) ** 2) / 2, axis=1) @ (-1.0) ** z
    dual = oracles.box([0] * len(matrix), [1] * len(matrix)) @ matrix % 2
    terms = np.where(dual, bias, 1).prod(axis=1)
    odds = (1 - terms @ np.where(dual, 1 / bias, bias) / terms.sum()) / 2
    law, counts = scipy.stats.binom(len(points), odds), (np.asarray(points) % 2).sum(axis=0)
    return 2 * len(center) * np.minimum(law.cdf(counts), law.sf(counts - 1)).min()


@pytest.mark.slow
def test_a_long_binary_code_against_its_dual(key):
    matrix, center = binary_kernel(10, 140)
    target = lgs.LatticeGaussian(lgs.qary_lattice(matrix, 2), 0.2, center)
    points = np.asarray(planned(target, CodeSource).sample(key, 4000).points)
    assert solves(matrix, 2)(points).all()
    assert odd_p_value(matrix, 0.2, center, points) > oracles.LEVEL
    klein = lgs.klein_sample(key, target, 4000).points
    assert odd_p_value(matrix, 0.2, center, klein) < oracles.LEVEL


@pytest.mark.slow
def test_a_large_modulus_gives_exact_coefficients(key):
    """On the triangular basis, the products behind the coefficients pass 2³²."""
    q, m, rng = 100_003, 130, np.random.default_rng(0)
    word = np.array([1, *rng.integers(0, q, m - 1)])
    lattice = lgs.qary_lattice([word], q, "image")
    planted = 77_777 * word % q
    target = lgs.LatticeGaussian(lattice, 1000.0, planted + rng.normal(0, 3000, m))
    draws = planned(target, CodeSource).sample(key, 2)
    assert (lattice.exact_points(draws.coefficients) == planted).all()


def test_a_code_survives_what_is_done_to_its_lattice(tmp_path):
    matrix, center = binary_kernel(8, 40)
    given = lgs.qary_lattice(matrix, 2)
    np.savetxt(tmp_path / "rows.txt", given.basis.T, "%d")
    for lattice, unit in [
        (lgs.qary_lattice(matrix, 2, reduce=True), 1),
        (lgs.reduce_basis(given.scaled(np.pi))[0], np.pi),
        (given.change_basis(oracles.unimodular(40, 100)).scaled(3), 3),
        (jax.tree.map(np.array, given.scaled(0.1)), 0.1),
        (pickle.loads(pickle.dumps(given)), 1),
        (copy.deepcopy(given), 1),
        (lgs.read_lattice(tmp_path / "rows.txt"), 1),
    ]:
        planned(lgs.LatticeGaussian(lattice, 0.15 * unit, center * unit), CodeSource)


def mixed_sum():
    """A q-ary part, a plane and a line, in shuffled order."""
    code = lgs.qary_lattice(*SYSTEMS["prime"]).basis
    basis = scipy.linalg.block_diag(code, HEXAGONAL, [[0.7]])[:, [5, 0, 7, 1, 2, 6, 3, 4]]
    return lgs.LatticeGaussian(lgs.Lattice.from_columns(basis), 0.22, [*CENTER, 0.5, 0.3, 0.3])


@pytest.mark.slow
def test_unlike_parts_under_transformations_and_on_devices(key):
    sampler = planned(mixed_sum(), SumSource)
    assert sum(isinstance(stack.parts, CodeSource) for stack in sampler._envelope.stacks) == 1
    draws = sampler.sample(key, COUNT)
    law = box_law(solves(*SYSTEMS["prime"]), 5, 0.22, CENTER)
    assert law.p_value(draws.points[:, :5]) > oracles.LEVEL
    plane = oracles.lattice_law(HEXAGONAL.T, 0.22, [0.5, 0.3])
    assert plane.p_value(np.asarray(draws.coefficients)[:, [0, 5]]) > oracles.LEVEL

    restored = pickle.loads(pickle.dumps(sampler))
    spread = restored.sample(key, COUNT, devices=jax.devices())
    np.testing.assert_array_equal(spread.coefficients, draws.coefficients)
    mapped = jax.jit(jax.vmap(lambda s, key: s.sample(key, COUNT), (None, 0)))(sampler, key[None])
    np.testing.assert_array_equal(mapped.coefficients[0], draws.coefficients)


@pytest.mark.slow
def test_one_row_of_a_batch_uses_structure(key):
    lattice = lgs.Lattice.from_columns(PLANES @ np.triu(np.ones((4, 4))))
    form = Form.of(lgs.LatticeGaussian(lattice, 0.12))
    batch = form._replace(center=form.center.batch(lattice, [HOLES + 5, HOLES]))
    sampler = plan_rejection(prepare(batch).row(1))
    assert isinstance(sampler._envelope, SumSource)
    x = np.asarray(sampler.sample(key, COUNT).coefficients) @ np.tril(np.ones((4, 4)))
    assert oracles.lattice_law(PLANES.T, 0.12, HOLES).p_value(x) > oracles.LEVEL


def test_preimages_of_one_syndrome(key):
    matrix, q = SYSTEMS["prime"]
    x = lgs.sample_preimages(key, lgs.qary_lattice(matrix, q), matrix, [2], q, 0.3, COUNT)
    assert box_law(solves(matrix, q, 2), 5, 0.3, np.zeros(5)).p_value(x) > oracles.LEVEL
