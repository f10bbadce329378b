"""Concrete bad input raises a ValueError that names its cause."""

import dataclasses
import sys

import jax
import numpy as np
import pytest

import jaxlgs as lgs

KEY, Z2 = jax.random.key(0), lgs.named_lattice("Z2")
TARGET = lgs.LatticeGaussian(Z2, 1.0)

TAKES_SIGMA = {
    "LatticeGaussian": lambda sigma: lgs.LatticeGaussian(Z2, sigma),
    "sample_integers": lambda sigma: lgs.sample_integers(KEY, sigma),
    "log_integer_mass": lgs.log_integer_mass,
    "mhk": lambda sigma: lgs.mhk(TARGET, sigma),
    "smk": lambda sigma: lgs.smk(TARGET, sigma),
    "log_mass": lambda sigma: lgs.log_mass(Z2, [1.0, sigma]),
    "log_delta": lambda sigma: lgs.log_delta(Z2, sigma),
    "mixing_time": lambda sigma: lgs.mixing_time(Z2, sigma),
    "flatness_factor": lambda sigma: lgs.flatness_factor(Z2, sigma),
    "log_beta": lambda sigma: lgs.log_beta(Z2, sigma, 2.0),
    "table bound": lambda sigma: lgs.log_delta_table_bound(Z2, sigma),
    "profile bound": lambda sigma: lgs.log_delta_profile_bound([1.0], sigma),
    "closest_vector": lambda sigma: lgs.closest_vector(KEY, Z2, [[0, 0]], sigma=sigma),
    "sample_at_centers": lambda sigma: lgs.sample_at_centers(KEY, Z2, sigma, [[0, 0]]),
    "design_lattice": lambda sigma: lgs.design_lattice(KEY, 2, sigma),
}
TAKES_CENTER = {
    "LatticeGaussian": lambda center: lgs.LatticeGaussian(Z2, 1.0, center),
    "shift": lambda center: lgs.LatticeGaussian(Z2, 1.0, shift=center),
    "babai": lambda center: lgs.babai(Z2, center),
    "log_mass": lambda center: lgs.log_mass(Z2, 1.0, center),
    "theta_series": lambda center: lgs.theta_series(Z2, center),
    "closest_vector": lambda center: lgs.closest_vector(KEY, Z2, [center]),
    "sample_at_centers": lambda center: lgs.sample_at_centers(KEY, Z2, 1.0, [center]),
}


@pytest.mark.parametrize("name", TAKES_SIGMA)
@pytest.mark.parametrize(
    ("sigma", "cause"),
    [(0, "positive"), (-1.0, "positive"), (np.nan, "NaN"), (np.inf, "infinity"), ("1", "real")],
)
def test_a_bad_width(name, sigma, cause):
    with pytest.raises(ValueError, match=f"sigma.*{cause}"):
        TAKES_SIGMA[name](sigma)


@pytest.mark.parametrize("name", TAKES_CENTER)
@pytest.mark.parametrize(
    ("center", "cause"),
    [
        ([1, 2, 3], "length 2"),
        ([0, np.nan], "NaN"),
        ([np.inf, 0], "infinity"),
        ([1j, 0], "complex"),
    ],
)
def test_a_bad_centre(name, center, cause):
    with pytest.raises(ValueError, match=cause):
        TAKES_CENTER[name](center)


def far(sigma, center):
    return lgs.LatticeGaussian(Z2, sigma, [center, 0])


def run(algorithm=None, **options):
    options = {"num_chains": 2, "num_draws": 2} | options
    return lgs.run_chains(KEY, algorithm or lgs.mhk(TARGET), **options)


REFUSALS = [
    ("linearly dependent", lambda: lgs.Lattice.from_rows([[1, 2], [2, 4]])),
    ("linearly dependent", lambda: lgs.Lattice.from_rows([[0.1, 0.2], [0.3, 0.6]], reduce=True)),
    ("more vectors", lambda: lgs.Lattice.from_rows([[1, 0], [0, 1], [1, 1]])),
    ("NaN", lambda: lgs.Lattice.from_rows([[1, 0], [0, np.nan]])),
    ("ragged", lambda: lgs.Lattice.from_rows([[1, 0], [1]])),
    ("non-empty", lambda: lgs.Lattice.from_rows(np.zeros((0, 0)))),
    ("not symmetric", lambda: lgs.Lattice.from_gram([[2, 1], [0, 2]])),
    ("not positive definite", lambda: lgs.Lattice.from_gram([[1, 2], [2, 1]])),
    ("reduce=True", lambda: lgs.Lattice.from_rows([[1, 0], [10**200, 1]])),
    ("unknown lattice name.*Leech", lambda: lgs.named_lattice("E9")),
    ("too much memory", lambda: lgs.named_lattice("Z1000000")),
    ("determinant", lambda: Z2.change_basis([[2, 0], [0, 1]])),
    ("expected a Lattice", lambda: lgs.LatticeGaussian(np.eye(2), 1.0)),
    ("expected a LatticeGaussian", lambda: lgs.sample(KEY, Z2, 1)),
    ("one number", lambda: lgs.LatticeGaussian(Z2, [1.0, 2.0])),
    ("positive definite", lambda: lgs.LatticeGaussian.from_covariance(Z2, [[1, 2], [2, 1]])),
    ("must be integers", lambda: TARGET.log_prob([0.5, 0])),
    ("outside the span", lambda: lgs.babai(lgs.named_lattice("A65"), [10**17] * 66)),
    ("JAX random key", lambda: lgs.sample(0, TARGET, 1)),
    ("at least 1", lambda: lgs.sample(KEY, TARGET, 0)),
    ("must be an integer", lambda: lgs.sample(KEY, TARGET, 1e3)),
    ("GB of memory", lambda: lgs.sample(KEY, TARGET, 10**14)),
    ("GB of memory", lambda: lgs.klein_sample(KEY, TARGET, 10**14)),
    ("GB of memory", lambda: lgs.sample_integers(KEY, 1.0, shape=10**14)),
    ("GB of memory.*keep_draws=False", lambda: run(num_chains=10**7, num_draws=10**7)),
    ("overflow int32.*float64", lambda: lgs.sample(KEY, far(1.0, 3e9), 1)),
    ("overflow int32", lambda: lgs.mhk(far(1000.0, 2.0**31 - 100))),
    ("overflow int32", lambda: lgs.babai(Z2, [3e9, 0])),
    ("overflow int32", lambda: lgs.sample_integers(KEY, 1.0, -3e9)),
    ("overflow.*lower sigma", lambda: lgs.klein_sample(KEY, far(1e9, 0), 1)),
    ("at most .* moves", lambda: run(burn_in=2**31)),
    ("not both", lambda: run(burn_in=1, total_variation=0.1)),
    ("needs mhk or mtmk", lambda: run(lgs.smk(TARGET), total_variation=0.1)),
    ("initial_position has shape", lambda: run(initial_position=np.zeros((3, 2), int))),
    ("must come from mhk", lambda: run(TARGET)),
    ("between 0 and 1", lambda: lgs.mixing_time(Z2, 1.0, epsilon=2)),
    ("sigma_range", lambda: lgs.theta_series(Z2, sigma_range=(2, 1))),
]


@pytest.mark.parametrize(("cause", "call"), REFUSALS, ids=[cause for cause, _ in REFUSALS])
def test_other_refusals(cause, call):
    with pytest.raises(ValueError, match=cause):
        call()


def test_float64_takes_the_centre_that_float32_refuses(float64):
    assert lgs.babai(Z2, [3e9 + 0.3, 0]).tolist() == [3_000_000_000, 0]


@pytest.mark.parametrize(
    ("module", "extra", "call"),
    [
        ("fpylll", "bkz", lambda: lgs.reduce_basis(lgs.Lattice.from_rows(np.eye(3)), block_size=2)),
        ("arviz", "arviz", lambda: lgs.to_arviz(None)),
    ],
)
def test_a_missing_package_names_its_extra(monkeypatch, module, extra, call):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"the '{extra}' extra"):
        call()


def test_a_target_cannot_be_edited_behind_its_plans():
    target = lgs.LatticeGaussian(Z2, 1.0, [0.5, 0], shift=[0.1, 0])
    for owner, name in ((target, "center"), (target.lattice, "basis")):
        with pytest.raises(AttributeError, match="build a new"):
            setattr(owner, name, 2 * getattr(owner, name))
        with pytest.raises(ValueError, match="read-only"):
            getattr(owner, name)[0] = 7
    assert dataclasses.replace(Z2, basis=3 * Z2.basis).gram_schmidt_norms.tolist() == [3, 3]
