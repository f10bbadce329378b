"""The best available δ of a concrete lattice at each of several widths, and its peak."""

import math
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize

from jaxlgs.convergence.delta import log_delta
from jaxlgs.core.arrays import is_float32
from jaxlgs.core.errors import BudgetError
from jaxlgs.distribution import Form, LatticeGaussian
from jaxlgs.integers.normalizer import log_peak_mass
from jaxlgs.lattices.frame import Center, Frame
from jaxlgs.lattices.lattice import Lattice
from jaxlgs.particles.estimate import estimate_log_mass
from jaxlgs.theta.mass import theta_series
from jaxlgs.theta.planning import MAX_TERMS
from jaxlgs.theta.profile import log_delta_floor_at

_QUICK_TERMS = 1_000_000
_PARTICLES = 4096
_STANDARD_ERRORS = 4
_FINE_POINTS = 257


class Assessment(NamedTuple):
    """log δ lies within `error` of `value`: certainly, or by one standard error if estimated."""

    value: float
    error: float
    route: str

    @property
    def source(self) -> str:
        return "estimated" if self.route == "estimate" else "certified"

    @property
    def lower_bound(self) -> float:
        margin = self.error * (_STANDARD_ERRORS if self.route == "estimate" else 1)
        return self.value - margin - (1e-4 if is_float32() else 1e-12) * max(-self.value, 1)

    def log_mixing_time(self, epsilon: float) -> float:
        """Of a whole number of moves, which may be far beyond any float."""
        if self.value < -30:
            return math.log(-math.log(epsilon)) - self.value
        log_rate = math.log(max(-math.expm1(self.value), 1e-300))
        return math.log(math.ceil(math.log(epsilon) / log_rate))


class Curve(NamedTuple):
    rows: list[Assessment]
    outline: tuple[np.ndarray, np.ndarray]  # σ and log δ, on a finer grid where that is cheap
    peak: tuple[float, float]  # σ and log δ


def assess_curve(
    lattice: Lattice, center: Center, sigma: np.ndarray, max_terms: int = MAX_TERMS
) -> Curve:
    """δ at ascending widths: by one certified sum, else by a quick one each, else without one."""
    ends = float(sigma[0]), float(sigma[-1])
    try:
        series = theta_series(lattice, center.value, ends, center_slack=0, max_terms=max_terms)
    except BudgetError:
        if len(sigma) == 1:
            rows = [_without_a_sum(lattice, center, ends[0])]
        else:
            rows = [assess_delta(LatticeGaussian(lattice, each, center.value)) for each in sigma]
        values = np.array([row.value for row in rows])
        return Curve(rows, (sigma, values), (sigma[values.argmin()], values.min()))

    def evaluate(widths: np.ndarray | float) -> np.ndarray:
        return np.asarray(log_delta(lattice, widths, center.value, series))

    fine = np.geomspace(*ends, _FINE_POINTS if len(sigma) > 1 else 1)
    values, outline = np.split(evaluate(np.concatenate([sigma, fine])), [len(sigma)])
    rows = [Assessment(float(value), float(series.error_bound), series.route) for value in values]
    best = int(outline.argmin())
    if best in (0, len(fine) - 1):
        return Curve(rows, (fine, outline), (fine[best], outline[best]))
    bounds = np.log(fine[[best - 1, best + 1]])
    found = scipy.optimize.minimize_scalar(
        lambda x: float(evaluate(math.exp(x))), bounds=bounds, options={"xatol": 1e-9}
    )
    return Curve(rows, (fine, outline), (math.exp(found.x), found.fun))


def assess_delta(target: LatticeGaussian) -> Assessment:
    """One point of the curve, with a certified sum only if that is quick."""
    sigma = np.array([float(target.sigma)])
    return assess_curve(*Form.of(target).spherical(), sigma, _QUICK_TERMS).rows[0]


def _without_a_sum(lattice: Lattice, center: Center, sigma: float) -> Assessment:
    """The profile bound or the estimator, whichever is tighter."""
    widths = sigma / lattice.gram_schmidt_norms
    floor = log_delta_floor_at(widths, Frame.of(lattice).place(center).offset)
    bracket = Assessment(floor / 2, -floor / 2, "profile bound")
    if bracket.error < 1 / _PARTICLES:
        return bracket
    target = LatticeGaussian(lattice, sigma, center.value)
    log_mass, error = map(float, estimate_log_mass(jax.random.key(0), target, _PARTICLES))
    value = log_mass - float(Form.of(target).log_outside_factor()) - log_peak_mass(widths).sum()
    return Assessment(min(value, 0.0), error, "estimate") if error < bracket.error else bracket
