import fpylll
import jax
import numpy as np
import pytest

import jaxlgs as lgs
import oracles

SCALE = 2**20


def exact_basis(rows):
    return fpylll.LLL.reduction(fpylll.IntegerMatrix.from_matrix(rows.tolist()))


def gaussian_rows(rng, n):
    return np.rint(rng.normal(size=(n, n)) * SCALE).astype(int)


def distances(coefficients, rows, centers):
    return ((np.asarray(coefficients, np.int64) @ rows - centers) ** 2).sum(axis=1)


@pytest.mark.slow
def test_closest_vector_matches_exact_search_where_babai_does_not(key):
    rng, hits, babai_hits = np.random.default_rng(0), [], []
    for _ in range(5):
        rows, centers = gaussian_rows(rng, 16), rng.integers(-10 * SCALE, 10 * SCALE, (100, 16))
        basis, lattice = exact_basis(rows), lgs.Lattice.from_rows(rows)
        exact = np.array([fpylll.CVP.closest_vector(basis, c) for c in centers.tolist()])
        best = ((exact - centers) ** 2).sum(axis=1)
        found = lgs.closest_vector(key, lattice, centers).coefficients
        hits.extend(distances(found, rows, centers) <= best)
        reduced = lgs.reduce_basis(lattice)[0]
        babai_hits.extend(distances(lgs.babai(reduced, centers), reduced.basis.T, centers) <= best)
    assert np.mean(hits) >= 0.99 and np.mean(babai_hits) < 0.7


def test_one_trial_is_never_worse_than_babai(key):
    rng = np.random.default_rng(1)
    rows, centers = gaussian_rows(rng, 6), rng.integers(-10 * SCALE, 10 * SCALE, (2000, 6))
    lattice = lgs.Lattice.from_rows(rows)
    found = lgs.closest_vector(key, lattice, centers, num_trials=1).coefficients
    babai = lgs.babai(lattice, centers)
    assert (distances(found, rows, centers) <= distances(babai, rows, centers)).all()


@pytest.mark.slow
def test_traced_channels_decode_under_vmap(key):
    rng = np.random.default_rng(2)
    channels, centers = np.eye(3) + 0.3 * rng.normal(size=(20, 3, 3)), rng.normal(size=(20, 3)) * 3

    def decode(rows, center):
        return lgs.closest_vector(key, lgs.Lattice.from_rows(rows), center).coefficients[0]

    for rows, center, x in zip(channels, centers, jax.vmap(decode)(channels, centers), strict=True):
        law = oracles.lattice_law(rows, 0.1, center)
        np.testing.assert_array_equal(x, law.values[law.probabilities.argmax()])


@pytest.mark.slow
def test_short_vector_finds_what_lll_misses(key):
    improved = 0
    for seed in range(2):
        lattice = lgs.qary_lattice(np.random.default_rng(seed).integers(997, size=(15, 30)), 997)
        rows = lattice.basis.T.astype(int)
        solver = fpylll.GSO.Mat(exact_basis(rows), update=True)
        search = fpylll.Enumeration(solver)
        shortest = search.enumerate(0, 30, solver.get_r(0, 0) * 1.001, 0)[0][0]
        found = distances(lgs.short_vector(key, lattice).coefficients, rows, 0)[0]
        assert found == pytest.approx(shortest)
        improved += found < 0.999 * (lgs.reduce_basis(lattice)[0].basis ** 2).sum(axis=0).min()
    assert improved
