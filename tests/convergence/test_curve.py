"""Curves of δ: the bounds always hold, and error bars cover as often as they claim."""

import csv

import jax
import numpy as np
import pytest
import scipy.special

import cases
import jaxlgs as lgs
import oracles
from jaxlgs.convergence import summary
from jaxlgs.convergence.burn_in import burn_in_for

NO_SERIES = {"max_terms": 1, "progress": False}


def log_peaks(lattice, sigmas):
    return oracles.log_integer_mass(sigmas[:, None] / lattice.gram_schmidt_norms, 0).sum(axis=1)


def assert_honest(curve, truth, slack=1e-9):
    assert (curve.lower <= truth + slack).all() and (truth - slack <= curve.upper).all()
    assert (curve.lower <= curve.log_delta).all() and (curve.log_delta <= curve.upper).all()
    assert (abs(curve.log_delta - truth) <= 6 * curve.standard_error + 2e-9 + slack).all()
    assert ((curve.route == "bracket") == np.isinf(curve.standard_error)).all()


@pytest.fixture(scope="module")
def qary():
    matrix = np.random.default_rng(0).integers(257, size=(30, 60))
    return lgs.qary_lattice(matrix, 257, reduce=True)


def test_a_small_lattice_is_certified_on_any_grid(key, x64):
    case, sigmas = cases.NARROW["off-centre"], np.array([[0.5, 0.1], [0.1, 1.5]])
    lattice = case.target().lattice
    curve = lgs.delta_curve(key, lattice, sigmas, case.center)
    masses = [oracles.lattice_law(case.rows, s, case.center).log_mass for s in sigmas.flat]
    assert_honest(curve, (masses - log_peaks(lattice, sigmas.ravel())).reshape(2, 2), 1e-13)
    assert (curve.route == "enumeration").all() and (curve.upper - curve.lower).max() < 3e-9
    assert lgs.delta_curve(key, lattice, []).lower.shape == (0,)


@pytest.mark.slow
@pytest.mark.parametrize("is_centred", [True, False])
def test_bounds_hold_and_error_bars_cover(key, is_centred):
    lattice, sigmas = cases.tied_e8(5), np.geomspace(0.08, 1.2, 16)
    center = np.random.default_rng(0).normal(size=40) * (not is_centred)
    parts = lgs.Lattice.from_columns(np.kron(np.eye(5), lgs.named_lattice("E8").basis))
    untied = parts.basis @ np.linalg.solve(lattice.basis, center)
    with jax.enable_x64(True):
        truth = np.asarray(lgs.log_mass(parts, sigmas, untied)) - log_peaks(parts, sigmas)
    slack, scores = 1e-5 * (1 + abs(truth)), []
    for each in jax.random.split(key, 20):
        curve = lgs.delta_curve(each, lattice, sigmas, center, num_particles=2048, **NO_SERIES)
        assert_honest(curve, truth, slack)
        is_noisy = np.isfinite(curve.standard_error) & (curve.standard_error > 3e-3)
        scores.extend(abs(curve.log_delta - truth)[is_noisy] / curve.standard_error[is_noisy])
    assert len(scores) >= 60 and 0.45 < np.mean(np.less(scores, 1)) < 0.9
    assert np.mean(np.less(scores, 2)) > 0.82


@pytest.mark.slow
@pytest.mark.parametrize("is_far", [False, True])
def test_a_needle_is_never_missed(key, qary, is_far):
    rng, sigmas = np.random.default_rng(1), np.array([1.0, 3.0, 4.5, 5.0, 5.4, 5.95, 7.0])
    noise = 0.3 * rng.choice([-1, 1], 60) * is_far
    center = qary.basis @ rng.integers(-1000, 1000, 60) * is_far + noise
    curve = lgs.delta_curve(key, qary, sigmas, center, num_particles=4096, progress=False)
    needle = -(noise @ noise) / 2 / sigmas**2
    assert (curve.lower + log_peaks(qary, sigmas) >= needle - 1e-9).all()
    # The other points add about sⁿ / vol, which is under 1e-4 up to σ = 5.4.
    truth = needle - log_peaks(qary, sigmas)
    assert abs(curve.log_delta - truth)[:5].max() < 0.02 and curve.standard_error[4] < 0.02
    value = lgs.estimate_log_mass(key, lgs.LatticeGaussian(qary, 5.95, center), 4096).value
    assert value >= needle[5] - 1e-4


@pytest.mark.slow
def test_error_bars_cover_where_a_needle_gives_way_to_the_rest(key, qary):
    """A random lattice's other points add sⁿ / vol, to a share of 2^(−n/4)."""
    sigmas = np.linspace(5.7, 8, 12)
    typical = 60 * np.log(sigmas * (2 * np.pi) ** 0.5) - qary.log_volume
    truth, scores = np.logaddexp(0, typical) - log_peaks(qary, sigmas), []
    for each in jax.random.split(key, 12):
        curve = lgs.delta_curve(each, qary, sigmas, num_particles=8192, **NO_SERIES)
        assert_honest(curve, truth, 1e-3)
        scores.extend(
            (abs(curve.log_delta - truth) / curve.standard_error)[curve.route == "estimate"]
        )
    assert len(scores) > 60 and np.mean(np.less(scores, 2)) > 0.85


@pytest.mark.slow
def test_a_trapdoor_curve_agrees_with_plain_importance_sampling(key):
    rows, rng = oracles.trapdoor_rows(160), np.random.default_rng(0)
    center, sigmas = oracles.uniform_centers(rows, 1)[0], np.array([50.0, 60.0, 80.0, 200.0])
    lattice = lgs.Lattice.from_rows(rows)
    curve = lgs.delta_curve(key, lattice, sigmas, center, num_particles=4096, progress=False)
    assert curve.route.tolist() == ["estimate"] * 3 + ["profile bound"]
    orthonormal, triangle = np.linalg.qr(rows.T)
    for sigma, value, error in zip(sigmas[:3], curve.log_delta, curve.standard_error, strict=False):
        left, logs = np.tile(center @ orthonormal, (4000, 1)), 0
        for level in reversed(range(160)):
            middle, width = left[:, level] / triangle[level, level], sigma / triangle[level, level]
            near = middle.round()[:, None] + np.arange(-6, 7)
            terms = -(((near - middle[:, None]) / width) ** 2) / 2
            chosen = near[np.arange(4000), (terms + rng.gumbel(size=terms.shape)).argmax(axis=1)]
            left -= np.outer(chosen, triangle[:, level])
            logs += scipy.special.logsumexp(terms, axis=1) - oracles.log_integer_mass(abs(width), 0)
        weights = np.exp(logs - logs.max())
        spread = weights.std() / weights.mean() / 4000**0.5
        assert abs(value - logs.max() - np.log(weights.mean())) < 5 * np.hypot(error, spread) < 0.2


@pytest.mark.slow
def test_a_bracket_is_shown_as_one_and_sets_a_safe_burn_in(key, command, qary, monkeypatch):
    monkeypatch.setattr("jaxlgs.convergence.curve._PARTICLE_RANGE", (256, 256))
    np.savetxt("qary.txt", qary.basis.T, "%d")
    result = command("delta qary.txt --sigma 2.5 6.4 60 --output table.csv --plot curve.png")
    with open("table.csv") as file:
        needle, bracket, smooth = csv.DictReader(file)
    assert float(needle["log_delta"]) == pytest.approx(
        -log_peaks(qary, np.array([2.5]))[0], abs=0.02
    )
    assert (bracket["route"], bracket["mixing_time"], bracket["error"]) == ("bracket", "", "inf")
    assert float(bracket["log_delta_lower"]) < float(bracket["log_delta_upper"])
    assert smooth["route"] == "profile bound"
    assert " to " in result.out and "largest known" in result.out and "peak" not in result.out
    monkeypatch.setitem(summary._QUICK, "num_particles", 256)
    burn_in = burn_in_for(lgs.mhk(lgs.LatticeGaussian(qary, 6.4)), 0.5)
    assert burn_in.source == "bounded" and "1/δ ≤" in burn_in.reason
    assert burn_in.moves > 0.69 * np.exp(-float(bracket["log_delta_lower"]))


def test_the_plot_stops_its_line_at_a_bracket(key, tmp_path):
    curve = lgs.delta_curve(key, lgs.named_lattice("D4"), [0.5, 0.3, 0.4])
    curve = curve._replace(route=np.array(["closed form", "bracket", "closed form"]))
    (axes,) = lgs.plot_delta_curves(curve, tmp_path / "curve.svg").axes
    assert np.isnan(axes.lines[0].get_ydata()).tolist() == [True, False, False]
    assert (tmp_path / "curve.svg").stat().st_size > 1000


def test_bad_input_is_refused(key):
    lattice = lgs.named_lattice("D4")
    with pytest.raises(ValueError, match="sigmas"):
        lgs.delta_curve(key, lattice, [0.3, -1.0])
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda sigma: lgs.delta_curve(key, lattice, sigma))(0.3)
    with pytest.raises(ValueError, match="delta_curve"):
        lgs.plot_delta_curves({"D4": ([0.3], [-1.0])})
