import io
import signal
import subprocess
import threading
from fractions import Fraction

import flint
import numpy as np
import pytest
from tqdm import tqdm

import jaxlgs as lgs
import oracles
from jaxlgs.lattices import background, reducers


def knapsack(n, bits):
    rng = np.random.default_rng(0)
    weights = [int.from_bytes(rng.bytes(bits // 8)) for _ in range(n)]
    return [
        [weight, *unit] for weight, unit in zip(weights, np.eye(n, dtype=int).tolist(), strict=True)
    ]


@pytest.mark.parametrize(
    "scale", [1, Fraction(1, 3), 0.1**0.5], ids=["integer", "rational", "real"]
)
@pytest.mark.parametrize("seed", range(3))
def test_the_result_is_lll_reduced_and_spans_the_same_lattice(scale, seed):
    columns = np.random.default_rng(seed).integers(-9, 10, (7, 6)) @ oracles.unimodular(
        6, 300, seed
    )
    lattice = lgs.Lattice.from_columns(columns * scale)
    reduced, transform = lgs.reduce_basis(lattice)
    assert abs(flint.fmpz_mat(transform.tolist()).det()) == 1
    np.testing.assert_allclose(reduced.basis, lattice.basis @ transform, atol=1e-7)
    triangle = np.linalg.qr(reduced.basis, mode="r")
    norms, coupling = np.diag(triangle) ** 2, triangle / np.diag(triangle)[:, None]
    assert np.abs(np.triu(coupling, 1)).max() <= 0.52
    assert (norms[1:] >= (0.98 - np.diag(coupling, 1) ** 2) * norms[:-1]).all()


@pytest.mark.parametrize("bits", [200, 2000])
def test_a_basis_that_floats_cannot_hold_needs_reduction(key, bits):
    rows = knapsack(10, bits)
    with pytest.raises(ValueError, match="reduce=True"):
        lgs.Lattice.from_rows(rows)
    lattice = lgs.Lattice.from_rows(rows, reduce=True)
    target = lgs.LatticeGaussian(lattice.scaled(1 / lattice.gram_schmidt_norms.max()), 1.0)
    points = lattice.exact_points(lgs.sample(key, target, 100).coefficients)
    assert points.any() and (points[:, 1:] @ np.array(rows, object) == points).all()


def test_a_gram_matrix_is_reduced_exactly():
    transform = oracles.unimodular(4, 10**12)
    lattice = lgs.Lattice.from_gram(transform.T @ transform, reduce=True)
    np.testing.assert_allclose(lattice.basis.T @ lattice.basis, np.eye(4), atol=1e-12)


def test_bkz_beats_lll():
    lattice = lgs.Lattice.from_rows(knapsack(40, 400), reduce=True)
    reduced, transform = lgs.reduce_basis(lattice, block_size=20)
    np.testing.assert_array_equal(reduced.basis, lattice.basis @ transform)
    assert reduced.log_volume == pytest.approx(lattice.log_volume)
    assert np.log(reduced.gram_schmidt_norms).var() < np.log(lattice.gram_schmidt_norms).var()


def after_bkz(rows):
    transform = background.in_background(reducers.bkz, rows.tolist(), block_size=20)
    assert abs(flint.fmpz_mat(transform).det()) == 1
    return np.array(transform, object) @ rows


@pytest.mark.slow
def test_bkz_takes_entries_of_any_size():
    rows = np.array([[*row, 0] for row in knapsack(40, 400)], object)
    rows = np.array(reducers.lll(rows.tolist()), object) @ rows
    plain, apart, huge = after_bkz(rows), np.array([[0] * 41 + [1]], object), 2**1500
    assert plain[0] @ plain[0] < rows[0] @ rows[0]
    assert (after_bkz(rows * huge) == plain * huge).all()
    assert (after_bkz(np.vstack([rows, apart * huge]))[:-1] == plain).all()
    assert (after_bkz(np.vstack([apart, rows * huge]))[1:] == plain * huge).all()


def test_bkz_takes_a_basis_of_floats_with_a_tiny_entry():
    basis = np.array(lgs.Lattice.from_rows(knapsack(30, 304), reduce=True).basis)
    basis[0, 0] = 1e-200  # as integers, the others have 700 bits
    lattice = lgs.Lattice.from_columns(basis)
    reduced, _ = lgs.reduce_basis(lattice, block_size=30)
    assert reduced.log_volume == pytest.approx(lattice.log_volume)
    assert reduced.gram_schmidt_norms[0] <= np.linalg.norm(basis, axis=0).min() * (1 + 1e-12)


@pytest.mark.slow
def test_pruning_brings_a_block_of_fifty_within_reach():
    lattice = lgs.Lattice.from_rows(knapsack(54, 544), reduce=True)
    reduced, _ = lgs.reduce_basis(lattice, block_size=50)
    log_ball = 27 * np.log(np.pi) - np.log(np.arange(1, 28)).sum()
    gaussian_heuristic = np.exp((lattice.log_volume - log_ball) / 54)
    assert reduced.gram_schmidt_norms[0] < 1.06 * gaussian_heuristic < lattice.gram_schmidt_norms[0]


@pytest.mark.parametrize(
    ("rows", "block_size", "sign"),
    [(knapsack(150, 15_000), None, "LLL in dimension 150: 00:"), (knapsack(100, 400), 48, "tour")],
    ids=["LLL", "BKZ"],
)
def test_a_long_reduction_shows_progress_and_yields_to_ctrl_c(monkeypatch, rows, block_size, sign):
    children, shown, start = [], threading.Event(), subprocess.Popen

    class Terminal:
        def write(self, text):
            if sign in text and not shown.is_set():
                shown.set()
                signal.raise_signal(signal.SIGINT)

        def flush(self):
            pass

    def remember(*arguments, **options):
        children.append(start(*arguments, **options))
        return children[-1]

    monkeypatch.setattr(subprocess, "Popen", remember)
    monkeypatch.setattr(background, "_QUIET_SECONDS", 0.01)
    monkeypatch.setattr("sys.stderr", Terminal())
    with pytest.raises(KeyboardInterrupt):
        lgs.reduce_basis(lgs.Lattice.from_rows(rows, reduce=True), block_size)
    assert children[-1].returncode == -signal.SIGKILL
    later_bar = threading.Thread(target=lambda: tqdm(file=io.StringIO()).close(), daemon=True)
    later_bar.start()
    later_bar.join(timeout=60)
    assert not later_bar.is_alive()


def test_a_reducer_that_dies_is_reported():
    with pytest.raises(ValueError, match=r"LLL in dimension 2 failed \(ValueError"):
        background.in_background(reducers.lll, [[1, 0], [1]])
