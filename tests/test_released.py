"""What commit f86a47b released keeps working: its surface, its examples and its pickles."""

import ast
import gzip
import pickle
from fractions import Fraction
from pathlib import Path

import jax
import numpy as np
import pytest

import examples
import jaxlgs as lgs
import oracles
from pickles import write
from pickles.write import BURN_IN, CENTER, COUNT, ROOT, ROWS, SHIFT, SIGMA
from test_package import flags, surface

RELEASED = Path(__file__).with_name("released")
PICKLES = Path(__file__).with_name("pickles") / "f86a47b"


def parameters(line):
    """The names that may be given by position, and each parameter's default or None."""
    found = ast.parse(f"def f{line[line.index('(') :]}: pass").body[0].args
    names = [each.arg for each in found.posonlyargs + found.args]
    defaults = dict.fromkeys(names) | dict(zip(names[::-1], found.defaults[::-1], strict=False))
    defaults |= dict(zip([each.arg for each in found.kwonlyargs], found.kw_defaults, strict=True))
    if found.kwarg:
        defaults["**"] = ast.Constant("any")
    return names, {name: value and ast.unparse(value) for name, value in defaults.items()}


def still_holds(released, line):
    if "->" in released or "(" not in released or "(" not in line:
        return line == released
    if line.partition("(")[0] != released.partition("(")[0]:
        return False
    (old_names, old), (names, new) = parameters(released), parameters(line)
    return (
        names[: len(old_names)] == old_names
        and all(name in new and default in (None, new[name]) for name, default in old.items())
        and all(new[name] is not None for name in new.keys() - old.keys())
    )


def test_the_released_surface_holds(command):
    today = [*surface(), *flags(command)]
    released = (RELEASED / "surface.txt").read_text().splitlines()
    assert [old for old in released if not any(still_holds(old, line) for line in today)] == []


def test_a_signature_may_only_gain_optional_arguments():
    released = "f(a, b=1, *, c=None)"
    for line in ("f(a, b=1, d=2, *, c=None, e=3)", "f(a=0, b=1, c=None)"):
        assert still_holds(released, line)
    for line in (
        "g(a, b=1, *, c=None)",
        "f(x, b=1, *, c=None)",
        "f(a, b=2, *, c=None)",
        "f(a, b, *, c=None)",
        "f(a, d=2, b=1, *, c=None)",
        "f(a, *, b=1, c=None)",
        "f(a, b=1)",
        "f(a, b=1, *, c=None, d)",
        "f",
    ):
        assert not still_holds(released, line)


def changed_pages(language):
    """The others run in test_docs.py."""
    today = [examples.blocks(path, language) for path in examples.PAGES.values()]
    pages = sorted(RELEASED.glob("*.md"))
    return [page.name for page in pages if examples.blocks(page, language) not in [[], *today]]


@pytest.mark.slow
@pytest.mark.parametrize("page", changed_pages("python"))
def test_released_python_examples_run(page, tmp_path):
    examples.assert_python_runs(RELEASED / page, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("page", changed_pages("console"))
def test_released_console_examples_run(page, command):
    examples.assert_console_runs(RELEASED / page, command)


def load(name):
    """In the float width that is now set, if that made a difference."""
    path = PICKLES / f"{name}.float64.pickle.gz"
    if not (jax.config.jax_enable_x64 and path.exists()):
        path = PICKLES / f"{name}.float32.pickle.gz"
    return pickle.loads(gzip.decompress(path.read_bytes()))


def law_of(rows=ROWS, root=None):
    whitening = np.eye(3) / SIGMA if root is None else np.linalg.inv(root)
    return oracles.lattice_law(np.asarray(rows, float) @ whitening.T, 1.0, whitening @ CENTER)


def assert_follows(law, coefficients):
    assert law.p_value(coefficients) > oracles.LEVEL


LAW = law_of()
through_jit = jax.jit(lambda value: value)
traced_sample = jax.jit(lambda key, target: lgs.sample(key, target, COUNT))
traced_sampler = jax.jit(lambda key, sampler: sampler.sample(key, COUNT))
traced_log_mass = jax.jit(lambda lattice, series: lgs.log_mass(lattice, SIGMA, CENTER, series))
fresh_or_used = pytest.mark.parametrize("use", ["-used", ""], ids=["used", "fresh"])


def test_as_many_klein_draws_fail(key):
    draws = lgs.klein_sample(key, load("target-centre"), COUNT)
    assert LAW.p_value(draws.coefficients) < oracles.LEVEL


def test_every_pickle_opens_and_can_be_stored_again(x64):
    names = [path.name.partition(".")[0] for path in PICKLES.glob("*.float32.pickle.gz")]
    assert len(names) == 50
    for name in names:
        value = load(name)
        again = pickle.loads(pickle.dumps(value))
        assert repr(again) == repr(value), name
        assert str(jax.tree.structure(again)) == str(jax.tree.structure(value)), name


LATTICE_ROWS = {
    "plain": ROWS,
    "named": np.array([[-1, -1, 0], [1, -1, 0], [0, 1, -1]]),
    "fractions": write.FRACTIONS,
    "scaled": write.FRACTIONS * Fraction(2**0.5),
    "qary": np.array([[0, 0, 5], [0, 1, 1], [1, 0, 3]]),
}


@fresh_or_used
@pytest.mark.parametrize("name", LATTICE_ROWS)
def test_a_lattice(key, x64, name, use):
    lattice, rows = load(f"lattice-{name}{use}"), LATTICE_ROWS[name]
    law = law_of(rows)
    assert lattice.exact_points(np.eye(3, dtype=int)).tolist() == rows.tolist()
    assert lgs.log_mass(lattice, SIGMA, CENTER) == pytest.approx(law.log_mass, abs=1e-5)
    reduced, transform = lgs.reduce_basis(lattice)
    np.testing.assert_allclose(reduced.basis, lattice.basis @ transform, atol=1e-12)
    target = lgs.LatticeGaussian(lattice, SIGMA, CENTER)
    assert_follows(law, traced_sample(key, target).coefficients)
    target = lgs.LatticeGaussian.from_covariance(lattice, ROOT @ ROOT.T, CENTER)
    assert_follows(law_of(rows, ROOT), lgs.sample(key, target, COUNT).coefficients)


@fresh_or_used
def test_a_named_lattice_keeps_its_closed_form(use):
    assert lgs.theta_series(load(f"lattice-named{use}")).route == "closed form"


@fresh_or_used
def test_a_lattice_of_huge_integers(x64, use):
    lattice = load(f"huge{use}")
    assert lattice.exact_points(np.eye(2, dtype=int)).tolist() == write.HUGE
    assert lgs.babai(lattice, write.HUGE_CENTER).tolist() == [5, 0]


@pytest.mark.parametrize(
    "name",
    [f"{kind}{use}" for kind in ("centre", "shift", "covariance") for use in ("-used", "")]
    + ["centre-from-jit"],
)
def test_a_target(key, x64, name):
    target = load(f"target-{name}")
    law = law_of(root=ROOT if "covariance" in name else None)
    assert target.log_mass() == pytest.approx(law.log_mass, abs=1e-4)
    np.testing.assert_allclose(target.log_prob(law.values), np.log(law.probabilities), atol=1e-3)
    for draws in (lgs.sample(key, target, COUNT), traced_sample(key, target)):
        assert_follows(law, draws.coefficients)
        points = np.asarray(draws.coefficients) @ ROWS + (SHIFT if "shift" in name else 0)
        np.testing.assert_allclose(draws.points, points, atol=1e-4)


@pytest.mark.parametrize("name", ["plain", "transformed", "tree", "skewed"])
def test_an_exact_sampler(key, x64, name):
    sampler = load(f"sampler-{name}")
    change = {"transformed": write.SCRAMBLE, "skewed": write.SKEW}.get(name, np.eye(3, dtype=int))
    law = oracles.lattice_law(ROWS, write.TREE_SIGMA, write.TREE_CENTER) if name == "tree" else LAW
    count = 50 * COUNT if name == "tree" else COUNT  # whose rarer points have a thousandth in all
    for draws in (sampler.sample(key, count), jax.jit(lambda s: s.sample(key, count))(sampler)):
        coefficients = np.asarray(draws.coefficients)[:, :3] @ change
        assert_follows(law, coefficients)
        np.testing.assert_allclose(draws.points[:, :3], coefficients @ ROWS, atol=2e-3)
        assert 0.3 < float(draws.num_trials) / count / sampler.expected_trials < 2  # it is rough


def test_draws(x64):
    for draws in (load("draws"), through_jit(load("draws"))):
        assert isinstance(draws, lgs.Draws)
        assert_follows(LAW, draws.coefficients)
        np.testing.assert_allclose(draws.points, np.asarray(draws.coefficients) @ ROWS, atol=1e-5)
        assert draws.is_valid.all() and draws.num_trials > COUNT


@pytest.mark.parametrize("name", write.CHAINS)
def test_a_chain(key, x64, name):
    chain = load(f"chain-{name}")
    assert isinstance(chain, lgs.Chain)
    assert_follows(LAW, lgs.run_chains(key, through_jit(chain), COUNT, 1, BURN_IN).positions)


def test_a_chain_on_a_skewed_basis(key, x64):
    run = lgs.run_chains(key, load("skewed-chain"), COUNT, 1, 200)
    assert_follows(LAW, np.asarray(run.positions) @ write.SKEW)


@pytest.mark.parametrize("name", write.CHAINS)
def test_a_run_continues(key, x64, name):
    run = load(f"run-{name}")
    assert isinstance(run, lgs.Run) and isinstance(run.final_state, lgs.RunState)
    assert_follows(LAW, through_jit(run).positions)
    for chain in (load(f"chain-{name}"), write.CHAINS[name](write.target_on(ROWS))):
        following = lgs.run_chains(key, chain, COUNT, 1, initial_state=run.final_state)
        has_moved = (np.asarray(following.positions) != np.asarray(run.positions)).any(axis=(1, 2))
        assert has_moved.any()
        np.testing.assert_array_equal(following.move_rate, has_moved)
        assert following.final_state.num_moves == BURN_IN + 2
        later = lgs.run_chains(key, chain, COUNT, 1, 100, initial_state=run.final_state)
        assert_follows(LAW, later.positions)


@pytest.mark.parametrize("name", write.CHAINS)
def test_a_step_continues(key, x64, name):
    chain, (state, info) = load(f"chain-{name}"), load(f"step-{name}")
    start = lgs.babai(lgs.Lattice.from_rows(ROWS), CENTER)
    assert info.has_moved == (state.position != start).any()
    assert info.is_accepted >= info.has_moved and 0 <= info.acceptance_rate <= 1
    step = jax.jit(jax.vmap(chain.step, in_axes=(0, None)))
    keys = jax.random.split(key, 100)
    (found, found_info), (expected, expected_info) = (
        step(keys, each) for each in (state, chain.init(state.position))
    )
    np.testing.assert_array_equal(found.position, expected.position)
    np.testing.assert_allclose(found_info.acceptance_rate, expected_info.acceptance_rate, atol=1e-4)


def test_an_enumerated_series(x64):
    series, lattice = load("series-enumerated"), lgs.Lattice.from_rows(ROWS)
    assert isinstance(series, lgs.ThetaSeries) and series.route == "enumeration"
    assert series.error_bound <= 1e-9 and series.sigma_range.tolist() == pytest.approx([0.3, 0.5])
    for value in (lgs.log_mass(lattice, SIGMA, CENTER, series), traced_log_mass(lattice, series)):
        assert value == pytest.approx(LAW.log_mass, abs=1e-5)


@fresh_or_used
def test_a_closed_series(x64, use):
    series, lattice = load(f"series-closed{use}"), lgs.named_lattice("D3")
    assert isinstance(series, lgs.ThetaSeries) and series.route == "closed form"
    expected = law_of(LATTICE_ROWS["named"]).log_mass
    for value in (lgs.log_mass(lattice, SIGMA, CENTER, series), traced_log_mass(lattice, series)):
        assert value == pytest.approx(expected, abs=1e-5)


def test_a_long_run_and_its_diagnostics(x64):
    run, stored = load("long-run"), load("diagnostics")
    assert run.delta_source == "certified" and run.final_state.num_moves == run.burn_in + 250
    np.testing.assert_allclose(run.means, np.asarray(run.positions).mean(axis=1), atol=1e-4)
    found = lgs.diagnose(run)
    assert type(stored) is type(found)
    for name in ("r_hat", "effective_sample_size", "is_constant", "is_stuck"):
        np.testing.assert_allclose(getattr(stored, name), getattr(found, name), rtol=0.01)


def test_the_estimate_and_the_moments(x64):
    estimate, moments = through_jit((load("estimate"), load("moments")))
    assert abs(float(estimate.value) - LAW.log_mass) < 6 * float(estimate.standard_error) < 0.2
    points = LAW.values @ ROWS
    np.testing.assert_allclose(moments.mean, LAW.probabilities @ points, atol=1e-5)
    covariance = np.cov(points.T, aweights=LAW.probabilities, bias=True)
    np.testing.assert_allclose(moments.covariance, covariance, atol=1e-5)


def test_the_bounds(x64):
    gap, coupling = through_jit((load("gap-bounds"), load("coupling-bound")))
    widths = SIGMA / np.diag(ROWS)
    log_delta = LAW.log_mass - oracles.log_integer_mass(widths, 0.0).sum()
    assert gap.log_minorization == pytest.approx(log_delta, abs=1e-5)
    assert gap.log_conductance == pytest.approx(2 * log_delta - np.log(8), abs=1e-5)
    assert coupling.meeting_times.shape == (256,)
    assert coupling.bound.shape == coupling.standard_error.shape
    assert coupling.bound[0] > 0.1 > coupling.bound[-1]


def test_a_design(x64):
    design = load("design")
    law = oracles.lattice_law(design.lattice.basis.T, SIGMA)
    assert design.lattice.log_volume == pytest.approx(0, abs=1e-5)
    assert lgs.log_mass(design.lattice, SIGMA) == pytest.approx(law.log_mass, abs=1e-5)
    flatness = np.exp(law.log_mass) / (2 * np.pi * SIGMA**2) - 1
    assert design.log_flatness.min() == pytest.approx(np.log(flatness), abs=0.05)
