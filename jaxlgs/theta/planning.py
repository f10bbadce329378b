"""Enumerating the terms of a theta series on the host."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from jaxlgs.core.arrays import integer_dtype
from jaxlgs.core.errors import BudgetError, Remedy
from jaxlgs.lattices.enumeration import points_in_ball
from jaxlgs.lattices.frame import Center, Frame
from jaxlgs.lattices.lattice import Lattice
from jaxlgs.theta import certificate
from jaxlgs.theta.enumerated import EnumeratedSeries, Planned, Vectors
from jaxlgs.theta.schedule import Piece, Request, Slack, schedule
from jaxlgs.theta.shape import Shape
from jaxlgs.theta.terms import Pieces, Terms, into_chunks, pad_pieces, term_chunks

MAX_TERMS = 10_000_000
# Planning for less than the stated error leaves room for small moves of the basis and centre.
_SAFETY = 16.0
_LARGEST_UNIT = 100.0  # in shortest levels, so that float32 resolves a σ of their size
_GENEROUS_TERMS = 40_000
_GENEROUS_SLACKS = (Slack(math.inf, 0.2), Slack(0.1, 0.05), Slack(0.02, 0.01))


def over_budget(n: int, log_share: float | None = None) -> BudgetError:
    factor = "" if log_share is None else f" by 10^{log_share / math.log(10):.1f} times or more"
    return BudgetError(
        f"a certified theta series of this {n}-dimensional lattice is past the budget of "
        f"terms{factor}",
        Remedy("use delta_curve or estimate_log_mass"),
        Remedy("give theta_series a sigma_range that avoids the middle widths"),
        Remedy("raise its rtol or max_terms"),
    )


class Listed(NamedTuple):
    """One piece's terms."""

    lead: np.ndarray
    lead_norm: float
    log_error: float
    raw: tuple[np.ndarray, ...]  # the other vectors, and their counts
    merged: tuple[np.ndarray, ...]  # the columns of `Chunks`


class Planner:
    """A request on a reduced basis, in a unit of length near its shortest level."""

    def __init__(self, lattice: Lattice, center: Center, request: Request) -> None:
        n, frame = lattice.dimension, Frame.of(lattice).reduced()
        shortest = float(frame.levels.norms.min())
        unit = min(math.exp(frame.lattice.log_volume / n), _LARGEST_UNIT * shortest)
        self.request, self.transform = request, frame.transform
        self.planned = Planned(lattice, center.value, unit)
        self.shape = Shape.of(frame, frame.place(center).offset, unit)
        self.most_listed = request.max_terms * min(12 / n, 1)  # a term's cost grows with n

    def pieces(
        self,
        slack: Slack,
        log_share: Callable[[Piece], float],
        may_squash: bool = True,
        safety: float = _SAFETY,
    ) -> tuple[list[Piece], float]:
        (low, high), unit, shape = self.request.sigma_range, self.planned.unit, self.shape
        margin, rtol = 1.001 + slack.basis, self.request.rtol / safety
        ends = low / (unit * margin), high * margin / unit
        squashes = may_squash and bool(shape.center.any() or any(slack))
        return schedule(shape.triangle, shape.center, ends, rtol, slack, squashes, log_share)

    def terms(self, pieces: Sequence[Piece], listed: Sequence[Listed]) -> Terms:
        splits = pad_pieces([float(piece.split) for piece in pieces])
        upper = pad_pieces([piece.upper for piece in pieces])
        leads = pad_pieces([each.lead_norm for each in listed])
        summary = Pieces(upper, splits, *self.shape.log_volumes(splits), leads)
        return Terms(summary, term_chunks([each.merged for each in listed]))


def _share_of(limit: float, piece: Piece) -> float:
    return piece.log_points - math.log(limit)


def plan_enumeration(
    lattice: Lattice,
    center: Center,
    sigma_range: tuple[float, float],
    rtol: float,
    slack: Slack | None,
    max_terms: int,
    may_squash: bool = True,
) -> EnumeratedSeries:
    """Lists every term's vector. Stored series call this, so its arguments keep their order."""
    planner = Planner(lattice, center, Request(sigma_range, rtol, max_terms, slack))
    n, shape, limit = lattice.dimension, planner.shape, planner.most_listed
    scaled = (
        Slack() if slack is None else slack._replace(center=slack.center / planner.planned.unit)
    )
    pieces, log_share = planner.pieces(scaled, functools.partial(_share_of, limit), may_squash)
    if not pieces:
        raise over_budget(n, log_share)
    if slack is None:
        generous = functools.partial(_share_of, min(_GENEROUS_TERMS, limit))
        roomy = (planner.pieces(each, generous, may_squash)[0] for each in _GENEROUS_SLACKS)
        pieces = next(filter(None, roomy), pieces)

    try:
        listed = [list_piece(shape, piece, piece.threshold, 2 * limit) for piece in pieces]
    except BudgetError:
        raise over_budget(n) from None
    log_error = max(each.log_error for each in listed)
    if log_error > math.log(rtol) and any(piece.squash[-1] < 1 for piece in pieces):
        # Long levels of different sizes are coupled, and disagree on the nearest point.
        return plan_enumeration(lattice, center, sigma_range, rtol, slack, max_terms, False)

    transform = planner.transform
    if transform is None:
        transform = np.eye(n, dtype=np.int64)
    elif np.abs(transform).max() >= np.iinfo(integer_dtype()).max:
        transform = transform.astype(object)
    owners, integers, counts = into_chunks([each.raw for each in listed], fill=(0, 0))
    vectors = Vectors(
        transform,
        shape,
        pad_pieces([piece.lower for piece in pieces]),
        pad_pieces([piece.threshold for piece in pieces]),
        pad_pieces([each.lead for each in listed]),
        owners,
        integers,
        counts,
        pad_pieces([piece.squash for piece in pieces]),
    )
    return EnumeratedSeries(
        np.exp(log_error),
        np.array(sigma_range),
        np.float64(rtol),
        planner.terms(pieces, listed),
        vectors,
        planner.planned,
    )


def quadratic_form(shape: Shape, piece: Piece) -> tuple[np.ndarray, np.ndarray]:
    """A triangle and a centre for Q. The dual levels, being lower triangular, are reversed."""
    k = piece.split
    dual = math.sqrt(2) * math.pi * piece.lower * shape.inverse[:k, :k].T[::-1, ::-1]
    scale = 1 / (math.sqrt(2) * piece.upper)
    form = scipy.linalg.block_diag(dual, scale * shape.triangle[k:, k:])
    return form, np.concatenate([np.zeros(k), scale * shape.center[k:]])


def _enumerate(
    shape: Shape, piece: Piece, radius: float, *limits: float
) -> tuple[np.ndarray, np.ndarray]:
    """The piece's vectors and their counts. Of each pair ±y of dual parts, one stands for both."""
    k = piece.split
    vectors = points_in_ball(*quadratic_form(shape, piece), radius * (1 + 1e-12), *limits)
    vectors = vectors.astype(np.int16 if np.abs(vectors).max() < 2**15 else np.int32)
    vectors[:, :k] = vectors[:, :k][:, ::-1]
    signs = np.zeros(len(vectors), np.int8)
    for level in range(k):
        signs = np.where(signs == 0, np.sign(vectors[:, level]), signs)
    return vectors[signs >= 0], (1 + signs[signs >= 0]).astype(np.int8)


def list_piece(shape: Shape, piece: Piece, radius: float, *limits: float) -> Listed:
    """The terms with Q up to `radius`, and the error of leaving out those past the threshold."""
    split, squashed = piece.split, shape.squashed(piece.squash)
    vectors, counts = _enumerate(squashed, piece, radius, *limits)
    blocks = np.array_split(vectors, 1 + vectors.size // 2**20)

    # Each pass settles the levels of one size, as longer ones hide the shorter until they agree.
    lead = np.argmin(np.where(counts == 1, np.abs(vectors).sum(axis=1), np.inf))
    for _ in range(vectors.shape[1] + 1):
        measured_from = lead
        primal = np.concatenate(
            [shape.excesses(rows, vectors[lead], split)[:, 0] for rows in blocks]
        )
        lead = np.argmin(np.where(counts == 1, primal, np.inf))
        if primal[lead] >= 0:
            break
    lead = measured_from
    waves = (shape.waves(rows, split) for rows in blocks)
    measured = [((frequency**2).sum(axis=1), np.cos(phase)) for frequency, phase in waves]
    dual, cosine = map(np.concatenate, zip(*measured, strict=True))

    distance = squashed.norm(vectors[lead], split)
    if piece.squash[-1] < 1:
        minima = [squashed.excesses(rows, vectors[lead], split).min(axis=0) for rows in blocks]
        distance += squashed.shortfall(np.min(minima, axis=0), piece.squash)
    log_omitted = certificate.log_tail(piece.spacings, piece.threshold)
    log_error = log_omitted + distance / (2 * piece.upper**2) - piece.log_floor

    # Large terms first, so that evaluation can skip the chunks that no longer matter.
    order = np.argsort(primal / (2 * piece.upper**2) + 2 * (math.pi * piece.lower) ** 2 * dual)
    order = order[order != lead]
    merged = _merge_equal_terms(primal[order], dual[order], (cosine * counts)[order])
    lead_norm = shape.norm(vectors[lead], split)
    return Listed(vectors[lead], lead_norm, log_error, (vectors[order], counts[order]), merged)


def _merge_equal_terms(
    primal: np.ndarray, dual: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Joins neighbours that differ by rounding alone, as most do in an integral lattice."""
    is_new = np.zeros(len(primal), bool)
    for norms in (primal, dual):
        is_new |= np.abs(np.diff(norms, prepend=-1.0)) > 1e-14 * norms
    starts = np.flatnonzero(is_new)
    totals = np.add.reduceat(weight, starts) if len(starts) else weight
    return primal[starts], dual[starts], np.zeros(len(starts)), totals
