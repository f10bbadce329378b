"""Choosing how to certify a mass: each route gives a series, or None, or a `BudgetError`."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxlgs.core import checks
from jaxlgs.core.arrays import SQRT_2PI, AnyArray, is_float32
from jaxlgs.core.errors import BudgetError, Refusal
from jaxlgs.core.tracing import is_traced, known_value
from jaxlgs.lattices.background import waiting_at_most
from jaxlgs.lattices.frame import Center, Frame
from jaxlgs.lattices.lattice import Lattice, host_data
from jaxlgs.theta.closed import ClosedSeries, has_closed_form
from jaxlgs.theta.counted import plan_counted
from jaxlgs.theta.planning import MAX_TERMS, plan_enumeration
from jaxlgs.theta.profile import ProfileSeries, log_delta_floors, plan_profile
from jaxlgs.theta.schedule import Request, Slack
from jaxlgs.theta.series import ThetaSeries
from jaxlgs.theta.structured import plan_code, plan_sum

Route = Callable[[Lattice, Center, Request], ThetaSeries | None]

RTOL = 1e-9
EVERY_SIGMA = (0.0, math.inf)
SMALL = 12  # up to this dimension enumeration is quick, and keeps the digits of a tiny 1 − δ
_FLOAT32_RTOL = 1e-7
_HUGE = 1e30  # a width whose plan costs next to nothing
_NUDGE = 1e-12  # the slack that a derivative needs
_QUICK_CODE = 2**18
_REDUCTION_SECONDS = 6.0


def _first_open(
    routes: Sequence[Route], lattice: Lattice, center: Center, request: Request
) -> ThetaSeries:
    refusal: Refusal = _traced()
    for route in routes:
        try:
            if (series := route(lattice, center, request)) is not None:
                return series
        except BudgetError as error:
            refusal = error
    raise refusal


def _traced() -> Refusal:
    return Refusal(
        "the basis or the centre is traced, so the sum cannot be planned here",
        "call series = theta_series(lattice, center) outside jit or vmap, and pass series=series",
    )


def plan_listed(lattice: Lattice, center: Center, request: Request) -> ThetaSeries:
    ends, rtol, max_terms, slack = request
    return plan_enumeration(lattice, center, ends, rtol, slack, max_terms)


def _plan_part(lattice: Lattice, center: Center, request: Request) -> ThetaSeries:
    return _first_open(_STRUCTURE_FIRST, lattice, center, request)


_sum = functools.partial(plan_sum, _plan_part)
_quick_code = functools.partial(plan_code, most_terms=_QUICK_CODE)
_STRUCTURE_FIRST = (_quick_code, _sum, plan_counted, plan_listed, plan_code)
_ENUMERATION_FIRST = (plan_counted, plan_listed, _sum, plan_code)
_ANY_CENTER = (_quick_code, _sum, plan_code)
_WIDEST_COVER = (plan_listed, _quick_code, _sum, plan_profile, plan_counted, plan_code)


def planned_series(lattice: Lattice, center: Center, request: Request) -> ThetaSeries:
    """For a caller who will keep the plan, and may move the basis or the centre."""
    if not has_closed_form(lattice, center):
        return _first_open(_WIDEST_COVER, lattice, center, request)
    listed = functools.partial(plan_listed, lattice, center, request)
    return ClosedSeries(np.array(request.sigma_range), lattice, listed)


def automatic_series(
    lattice: Lattice,
    center: Center | None,
    sigma: AnyArray,
    *,
    for_flatness: bool = False,
    rtol: float = RTOL,
    max_terms: int = MAX_TERMS,
) -> ThetaSeries:
    """The quickest plan for a caller who brought none. The last one is kept with the lattice."""
    origin = Center.checked(lattice, None)
    if has_closed_form(lattice, center):
        return planned_series(lattice, origin, Request(EVERY_SIGMA, rtol, max_terms, None))
    basis, value = known_value(lattice.basis), known_value((center or origin).value)
    if basis is None:
        raise _traced()
    reach = math.inf if value is None else _NUDGE * is_traced(center)
    slack, widths = Slack(reach, _NUDGE * is_traced(lattice)), known_value(sigma)
    with jax.core.eval_context(), waiting_at_most(_REDUCTION_SECONDS):
        if is_traced(lattice):
            lattice = Lattice.from_columns(basis)
        point, is_small = Center.single(lattice, value), lattice.dimension <= SMALL
        ends = EVERY_SIGMA
        if widths is not None:  # a bad one is marked later, and needs no plan of its own
            widths = np.asarray(widths, np.float64)
            widths = widths[checks.is_positive(widths)]
            ends = (float(widths.min()), float(widths.max())) if widths.size else (_HUGE, _HUGE)
            known = None if value is None else point
            if not is_small and (series := _by_profile(lattice, known, widths, rtol, for_flatness)):
                return series
        routes: Sequence[Route] = (
            _ENUMERATION_FIRST if is_small or for_flatness else _STRUCTURE_FIRST
        )
        routes = _ANY_CENTER if value is None else routes
        request = Request(ends, rtol, max_terms, slack)
        plans, key = host_data(lattice).plans, ("theta", for_flatness, reach, rtol, is_float32())
        last_center, last = plans.get(key, (None, None))
        if not (
            np.array_equal(last_center, point.value)
            and last.sigma_range[0] <= ends[0]
            and last.sigma_range[1] >= ends[1]
        ):
            last = _first_open(routes, lattice, point, request)
            plans[key] = point.value, last
    return last


def _by_profile(
    lattice: Lattice, center: Center | None, sigma: np.ndarray, rtol: float, for_flatness: bool
) -> ProfileSeries | None:
    """Needs no reduction. It knows the flatness factor only where that is large."""
    rtol = max(rtol, _FLOAT32_RTOL) if is_float32() else rtol
    log_ratios = lattice.log_volume - lattice.dimension * np.log(sigma * SQRT_2PI)
    if for_flatness and (log_ratios < 2).any():
        return None
    if not (-log_delta_floors(Frame.of(lattice), center, sigma) <= rtol).all():
        return None
    return ProfileSeries(np.float64(rtol), np.array(EVERY_SIGMA))
