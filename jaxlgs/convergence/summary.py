"""What follows from a curve of δ: its peak, a safe rate, and mixing times of any size."""

import math

import jax
import numpy as np

from jaxlgs.convergence.curve import DeltaCurve, delta_curve
from jaxlgs.core.errors import BudgetError
from jaxlgs.distribution import Form, LatticeGaussian
from jaxlgs.lattices.frame import Center
from jaxlgs.lattices.lattice import Lattice
from jaxlgs.theta.routes import automatic_series

_QUICK = {"rtol": 1e-5, "max_terms": 200_000, "num_particles": 4096, "progress": False}
_STANDARD_ERRORS = 4
_FINE_POINTS, _ZOOMS = 256, 3
_SMOOTH_ROUTES = {"closed form", "enumeration"}


def row_of(curve: DeltaCurve, index: int) -> DeltaCurve:
    return DeltaCurve(*(column[index] for column in curve))


def delta_of(target: LatticeGaussian) -> DeltaCurve:
    """The target's own point of the curve, with a certified sum only if that is quick."""
    lattice, center = Form.of(target).spherical()
    return delta_curve(jax.random.key(0), lattice, target.sigma, center.value, **_QUICK)  # type: ignore[arg-type]


def safe_log_delta(row: DeltaCurve) -> float:
    """The proved lower bound, unless an estimate is well above it."""
    if not 0 < row.standard_error < math.inf:
        return float(row.lower)
    return float(max(row.lower, row.log_delta - _STANDARD_ERRORS * row.standard_error))


def log_mixing_time(log_delta: float, epsilon: float) -> float:
    """Of a whole number of moves, which may be far beyond any float."""
    if log_delta < -30:
        return math.log(-math.log(epsilon)) - log_delta
    log_rate = math.log(max(-math.expm1(log_delta), 1e-300))
    return math.log(math.ceil(math.log(epsilon) / log_rate))


def outline_and_peak(
    lattice: Lattice, center: Center, curve: DeltaCurve
) -> tuple[DeltaCurve, DeltaCurve | None]:
    """An ascending curve on a finer grid, if one series gave it all, and its least known δ."""

    def refined(low: float, high: float) -> DeltaCurve:
        grid = np.clip(np.geomspace(low, high, _FINE_POINTS), low, high)
        return delta_curve(jax.random.key(0), lattice, grid, center.value)

    def least(curve: DeltaCurve) -> int:
        return int(np.where(np.isfinite(curve.standard_error), curve.log_delta, np.inf).argmin())

    routes = set(curve.route) - {"profile bound"}
    if len(curve.sigma) == 1 or not routes or not routes <= _SMOOTH_ROUTES:
        peak = row_of(curve, least(curve))
        return curve, peak if np.isfinite(peak.standard_error) else None
    ends = curve.sigma[[0, -1]]
    try:  # the grid may have stepped over widths that no series reaches
        automatic_series(lattice, center, ends)
    except BudgetError:
        return curve, row_of(curve, least(curve))
    outline = close = refined(*ends)
    for _ in range(_ZOOMS):
        close = refined(
            *close.sigma[np.clip(least(close) + np.array([-1, 1]), 0, _FINE_POINTS - 1)]
        )
    return outline, row_of(close, least(close))
