"""A theta series that keeps how many terms have each norm, and not their vectors.

The terms near the lead are listed. Every other is shared among the ends and the middle of its bin
of Q, by quadratic interpolation. That errs by h³/124 of the third derivative of exp(−tQ) for bins
of width h. Within a piece t ≥ 1, and beside the lead the error is largest at t = 1.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import ClassVar

import jax
import numpy as np
from jax.sharding import Mesh

from jaxlgs.core.arrays import AnyArray
from jaxlgs.core.errors import BudgetError
from jaxlgs.core.pytrees import unchanging
from jaxlgs.lattices.enumeration import walk_ball
from jaxlgs.lattices.frame import Center
from jaxlgs.lattices.lattice import Lattice
from jaxlgs.theta import certificate
from jaxlgs.theta.enumerated import Planned
from jaxlgs.theta.planning import (
    Listed,
    Planner,
    list_piece,
    over_budget,
    plan_enumeration,
    quadratic_form,
)
from jaxlgs.theta.schedule import Piece, Request, Slack
from jaxlgs.theta.series import ThetaSeries
from jaxlgs.theta.shape import Shape
from jaxlgs.theta.terms import Mass, Terms

_CHEAPER = 150  # counting a term against listing it, up to this dimension
_SHALLOW = 16
_FEW_TERMS = 30_000
_TAIL_SHARE, _BINS_SHARE = 0.8, 0.05  # of the error
_NEAR = math.pi  # from 3 past the lead, t³ exp(−tQ) falls with t; and no norm ties with π
_WIDEST_BIN = 0.05
_MOST_BINS = 2**20


@jax.tree_util.register_static
@unchanging
@dataclasses.dataclass(eq=False)
class CountedSeries(ThetaSeries):
    """Counts say nothing of another basis or centre, so there the terms are listed after all."""

    route: ClassVar[str] = "enumeration"

    error_bound: AnyArray
    sigma_range: AnyArray
    _terms: Terms = dataclasses.field(repr=False)
    _planned: Planned = dataclasses.field(repr=False)
    _list: Callable[[], ThetaSeries] = dataclasses.field(repr=False)

    @functools.cached_property
    def _listed(self) -> ThetaSeries:
        return self._list()

    def _evaluate(
        self, lattice: Lattice, center: Center | None, sigma: AnyArray, mesh: Mesh | None
    ) -> Mass:
        if self._planned.is_at(lattice, center or Center.checked(lattice, None)):
            return self._planned.evaluate(self._terms, sigma, mesh)
        return self._listed._evaluate(lattice, center, sigma, mesh)


def plan_counted(lattice: Lattice, center: Center, request: Request) -> CountedSeries | None:
    """None where the basis or the centre may move, or listing is quick enough."""
    if any(request.slack or ()):
        return None
    planner, n = Planner(lattice, center, request), lattice.dimension
    most_listed, shape = planner.most_listed, planner.shape
    most_counted = most_listed * max(_CHEAPER * min(_SHALLOW / n, 1) ** 2, 1)

    def log_share(piece: Piece) -> float:
        return piece.log_points - math.log(most_counted if piece.is_countable else most_listed)

    pieces, log_total = planner.pieces(Slack(), log_share, safety=1 / _TAIL_SHARE)
    if not pieces:
        raise over_budget(n, log_total)
    is_counted = [each.is_countable and each.log_points > math.log(_FEW_TERMS) for each in pieces]
    if not any(is_counted):
        return None
    try:
        listed = [
            _count_piece(shape, piece, request.rtol, 2 * most_listed, 20 * most_counted)
            if counted
            else list_piece(shape, piece, piece.threshold, 2 * most_listed)
            for piece, counted in zip(pieces, is_counted, strict=True)
        ]
    except BudgetError:
        raise over_budget(n) from None
    error = math.exp(min(max(each.log_error for each in listed), 0))
    if error > request.rtol:
        return None
    ends, rtol, max_terms, slack = request
    relist = functools.partial(plan_enumeration, lattice, center, ends, rtol, slack, max_terms)
    return CountedSeries(
        error, np.array(ends), planner.terms(pieces, listed), planner.planned, relist
    )


def _count_piece(shape: Shape, piece: Piece, rtol: float, limit: float, work: float) -> Listed:
    edge = min(piece.lead_exponent + _NEAR, piece.threshold)
    near = list_piece(shape, piece, edge, limit, work)
    edge *= 1 + 1e-12
    log_lead = -near.lead_norm / (2 * piece.upper**2) + piece.log_floor
    log_far = float(certificate.log_tail(piece.spacings, edge)) + _WIDEST_BIN - log_lead
    width = math.exp(min((math.log(124 * rtol * _BINS_SHARE) - log_far) / 3, math.log(_WIDEST_BIN)))
    if piece.threshold - edge > _MOST_BINS * width:
        raise BudgetError("too many bins")
    weights = _binned(shape, piece, edge, width, work)
    (kept,) = np.nonzero(weights)
    exponents, zeros = edge + kept * (width / 2), np.zeros(len(kept))
    if piece.split:
        far = zeros, exponents / (2 * (math.pi * piece.lower) ** 2), zeros, weights[kept]
    else:
        far = exponents * (2 * piece.upper**2) - near.lead_norm, zeros, zeros, weights[kept]
    return near._replace(
        log_error=np.logaddexp(near.log_error, log_far + math.log(width**3 / 124)),
        merged=tuple(map(np.concatenate, zip(near.merged, far, strict=True))),
    )


def _binned(shape: Shape, piece: Piece, edge: float, width: float, work: float) -> np.ndarray:
    """The weights at Q = edge, edge + width / 2 and so on, of the terms past `edge`."""
    is_paired = bool(piece.split) or not shape.center.any()
    has_phase = bool(piece.split) and shape.center.any()
    phases = 2 * math.pi * (shape.inverse @ shape.center)[None, ::-1] if has_phase else None
    size = int((piece.threshold - edge) / width) + 3
    moments = np.zeros((3, size))  # bin 0 takes the near terms
    form = quadratic_form(shape, piece)
    for leaves in walk_ball(*form, piece.threshold, work, forms=phases, one_of_pair=is_paired):
        places = np.maximum((leaves.norms - edge) / width + 1, 0)
        bins = places.astype(np.int64)
        places -= bins
        weights = np.cos(leaves.sums[0]) if has_phase else np.ones(len(bins))
        for moment in moments:
            np.add.at(moment, bins, weights)
            weights *= places
    count, first, second = moments[:, 1:] * (1 + is_paired)
    nodes = np.zeros(2 * len(count) + 1)
    nodes[:-1:2] = count - 3 * first + 2 * second
    nodes[1::2] = 4 * (first - second)
    nodes[2::2] += 2 * second - first
    return nodes
