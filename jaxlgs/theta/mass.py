"""The Gaussian mass of a lattice, by whichever route is open."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core import checks
from jaxlgs.core.arrays import AnyArray, nan_unless
from jaxlgs.core.devices import Devices, resolve_mesh
from jaxlgs.core.errors import Refusal
from jaxlgs.core.tracing import require, require_concrete, require_unmarked
from jaxlgs.lattices.frame import Center, Frame
from jaxlgs.lattices.lattice import Lattice
from jaxlgs.theta.planning import MAX_TERMS
from jaxlgs.theta.routes import EVERY_SIGMA, RTOL, automatic_series, planned_series
from jaxlgs.theta.schedule import Request, Slack
from jaxlgs.theta.series import ThetaSeries
from jaxlgs.theta.terms import Mass

_ROUNDING = 1e-6
_LONG_SCAN = 64


def theta_series(
    lattice: Lattice,
    center: Any = None,
    sigma_range: tuple[float, float] | None = None,
    rtol: float = RTOL,
    *,
    center_slack: float | None = None,
    basis_slack: float | None = None,
    max_terms: int = MAX_TERMS,
) -> ThetaSeries:
    """Plans the mass on the host, to relative error `rtol` for σ in `sigma_range` (default: all).

    Pass the result as `series=` where the basis or the centre is traced. It covers centres
    within `center_slack` of `center` modulo the lattice (`math.inf` for all), and bases that
    stretch no vector by more than the ratio `basis_slack`, scaling and rotation aside. By
    default it takes as much slack as is cheap. Beyond what it covers, results are NaN.

    >>> lattice = lgs.Lattice.from_rows([[2, 0], [1, 0.5]])
    >>> series = lgs.theta_series(lattice, center_slack=math.inf)
    >>> mass_at = jax.jit(lambda center: lgs.log_mass(lattice, 0.3, center, series))
    >>> round(float(mass_at(jnp.array([0.7, 0.2]))), 4)
    -0.7713
    """
    require_concrete("theta_series", lattice, center, sigma_range, rtol)
    slack = None
    if center_slack is not None or basis_slack is not None:
        slack = Slack(float(center_slack or 0), float(basis_slack or 0))
        if not (slack.center >= 0 and 0 <= slack.basis < math.inf):
            raise Refusal("center_slack and basis_slack must be zero or positive")
    point, ends = Center.single(lattice, center), _checked_range(sigma_range)
    rtol, max_terms = float(checks.probability(rtol, "rtol")), checks.count(max_terms, "max_terms")
    return planned_series(lattice, point, Request(ends, rtol, max_terms, slack))


def _checked_range(sigma_range: Any) -> tuple[float, float]:
    if sigma_range is None:
        return EVERY_SIGMA
    ends = np.asarray(sigma_range, np.float64)
    if ends.shape != (2,) or not (0 <= ends[0] <= ends[1] and ends[0] < np.inf and ends[1] > 0):
        raise Refusal(f"sigma_range must be (low, high) with 0 ≤ low ≤ high, not {sigma_range}")
    return float(ends[0]), float(ends[1])


def mass_in_span(
    lattice: Lattice,
    sigma: AnyArray,
    center: Center | None,
    series: ThetaSeries | None,
    devices: Devices = None,
) -> Mass:
    """The mass at checked widths, leaving out the centre's distance from the span."""
    if sigma.size == 0:
        return Mass(*[jnp.zeros(sigma.shape)] * len(Mass._fields))
    if series is None:
        series = automatic_series(lattice, center, sigma)
    checks.require_type(series, ThetaSeries, "series must come from theta_series")
    lowest, highest = series.sigma_range
    is_inside = (sigma >= lowest * (1 - _ROUNDING)) & (sigma <= highest * (1 + _ROUNDING))
    require(
        is_inside,
        lambda: (
            f"series certifies sigma from {lowest:g} to {highest:g}, not "
            f"{np.asarray(sigma)[~is_inside].flat[0]:g}"
        ),
        "plan with a wider sigma_range",
    )
    is_long = sigma.size >= _LONG_SCAN
    mesh = resolve_mesh(devices, lattice, sigma, center, series, worthwhile=is_long)
    mass = series._evaluate(lattice, center, sigma, mesh)
    mass = nan_unless(is_inside & checks.is_positive(sigma), mass)
    require_covered(mass.log_mass)
    return mass


def require_covered(value: jax.Array) -> None:
    require_unmarked(
        value,
        "series does not cover this basis or centre",
        "call theta_series again for them",
        "plan with more center_slack or basis_slack",
    )


def optional_center(lattice: Lattice, center: Any) -> Center | None:
    checked = Center.single(lattice, center)
    return None if center is None else checked


def log_mass(
    lattice: Lattice,
    sigma: Any,
    center: Any = None,
    series: ThetaSeries | None = None,
    *,
    devices: Devices = None,
) -> jax.Array:
    """log Σ exp(−‖v − c‖² / 2σ²) over the lattice, for one σ or an array of them.

    Differentiable in σ, the centre and the basis. Where the basis or the centre is traced by
    jit or vmap, pass a plan from `theta_series`; the centre of a code lattice or an orthogonal sum
    needs none. Where no route can certify the sum, this raises `BudgetError`.

    >>> round(float(jnp.exp(-lgs.log_mass(lgs.named_lattice("E8"), (2 * math.pi) ** -0.5))), 5)
    0.68692
    """
    point, sigma = optional_center(lattice, center), checks.positive_array(sigma, "sigma")
    value = mass_in_span(lattice, sigma, point, series, devices).log_mass
    return value if point is None else value + Frame.of(lattice).log_outside_factor(point, sigma)
