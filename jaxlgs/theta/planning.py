"""Enumerating the terms of a theta series on the host."""

import math

import numpy as np
import scipy.linalg
import scipy.special

from jaxlgs.core.arrays import integer_dtype
from jaxlgs.core.errors import BudgetError, Remedy
from jaxlgs.lattices.enumeration import points_in_ball
from jaxlgs.lattices.frame import Center, Frame
from jaxlgs.lattices.lattice import Lattice
from jaxlgs.theta import certificate
from jaxlgs.theta.enumerated import EnumeratedSeries, Planned, Vectors
from jaxlgs.theta.schedule import Piece, Slack, schedule
from jaxlgs.theta.shape import Shape
from jaxlgs.theta.terms import Pieces, Terms, into_chunks, pad_pieces, term_chunks

MAX_TERMS = 10_000_000
# Planning for less than the stated error leaves room for small moves of the basis and centre.
_SAFETY = 16.0
_LARGEST_UNIT = 100.0  # in shortest levels, so that float32 resolves a σ of their size
_GENEROUS_TERMS = 40_000
_GENEROUS_SLACKS = (Slack(math.inf, 0.2), Slack(0.1, 0.05), Slack(0.02, 0.01))


def _over_budget(cost: str, n: int, limit: float) -> BudgetError:
    return BudgetError(
        f"a certified theta series of this {n}-dimensional lattice needs {cost} terms, past the "
        f"budget of {limit:.3g}",
        Remedy("use estimate_log_mass"),
        Remedy("give theta_series a sigma_range that avoids the middle widths"),
        Remedy("raise its rtol or max_terms"),
    )


def _log_points(pieces: list[Piece]) -> float:
    return float(scipy.special.logsumexp([piece.log_points for piece in pieces]))


def plan_enumeration(
    lattice: Lattice,
    center: Center,
    sigma_range: tuple[float, float],
    rtol: float,
    slack: Slack | None,
    max_terms: int,
    may_squash: bool = True,
) -> EnumeratedSeries:
    """With `slack=None`, the plan covers as wide a move as a few terms can buy."""
    n = lattice.dimension
    frame = Frame.of(lattice).reduced()
    transform, shortest = frame.transform, float(frame.levels.norms.min())
    unit = min(math.exp(frame.lattice.log_volume / n), _LARGEST_UNIT * shortest)
    shape = Shape.of(frame, frame.place(center).offset, unit)

    def pieces_for(slack: Slack) -> list[Piece]:
        margin = 1.001 + slack.basis
        scaled_range = sigma_range[0] / (unit * margin), sigma_range[1] * margin / unit
        squashes = may_squash and bool(shape.center.any() or any(slack))
        return schedule(shape.triangle, shape.center, scaled_range, rtol / _SAFETY, slack, squashes)

    pieces = pieces_for(Slack() if slack is None else slack._replace(center=slack.center / unit))
    limit = max_terms * min(12 / n, 1)  # a term's memory and time grow with the dimension
    if _log_points(pieces) > math.log(limit):
        raise _over_budget(f"about 10^{_log_points(pieces) / math.log(10):.1f}", n, limit)
    affordable = math.log(min(_GENEROUS_TERMS, limit))
    if slack is None and _log_points(pieces) < affordable:
        roomy = map(pieces_for, _GENEROUS_SLACKS)
        pieces = next((option for option in roomy if _log_points(option) < affordable), pieces)

    try:
        listed = [_list_piece(shape, piece, 2 * limit) for piece in pieces]
    except BudgetError:
        raise _over_budget(f"more than {2 * limit:.3g}", n, limit) from None
    leads, lead_norms, log_errors, raw, merged = zip(*listed, strict=True)
    if max(log_errors) > math.log(rtol) and any(piece.squash[-1] < 1 for piece in pieces):
        # Long levels of different sizes are coupled, and disagree on the nearest point.
        return plan_enumeration(lattice, center, sigma_range, rtol, slack, max_terms, False)

    splits = pad_pieces([float(piece.split) for piece in pieces])
    upper = pad_pieces([piece.upper for piece in pieces])
    summary = Pieces(upper, splits, *shape.log_volumes(splits), pad_pieces(lead_norms))
    if transform is None:
        transform = np.eye(n, dtype=np.int64)
    elif np.abs(transform).max() >= np.iinfo(integer_dtype()).max:
        transform = transform.astype(object)
    owners, integers, counts = into_chunks(raw, fill=(0, 0))
    vectors = Vectors(
        transform,
        shape,
        pad_pieces([piece.lower for piece in pieces]),
        pad_pieces([piece.threshold for piece in pieces]),
        pad_pieces(leads),
        owners,
        integers,
        counts,
        pad_pieces([piece.squash for piece in pieces]),
    )
    return EnumeratedSeries(
        np.exp(max(log_errors)),
        np.array(sigma_range),
        np.float64(rtol),
        Terms(summary, term_chunks(merged)),
        vectors,
        Planned(lattice, center.value, unit),
    )


def _enumerate(shape: Shape, piece: Piece, limit: float) -> tuple[np.ndarray, np.ndarray]:
    """The piece's vectors and their counts. Of each pair ±y of dual parts, one stands for both."""
    k = piece.split
    # The dual basis is lower triangular, so it is enumerated in reverse.
    dual = math.sqrt(2) * math.pi * piece.lower * shape.inverse[:k, :k].T[::-1, ::-1]
    scale = 1 / (math.sqrt(2) * piece.upper)
    form = scipy.linalg.block_diag(dual, scale * shape.triangle[k:, k:])
    center = np.concatenate([np.zeros(k), scale * shape.center[k:]])
    vectors = points_in_ball(form, center, piece.threshold * (1 + 1e-12), limit)
    vectors = vectors.astype(np.int16 if np.abs(vectors).max() < 2**15 else np.int32)
    vectors[:, :k] = vectors[:, :k][:, ::-1]
    signs = np.zeros(len(vectors), np.int8)
    for level in range(k):
        signs = np.where(signs == 0, np.sign(vectors[:, level]), signs)
    return vectors[signs >= 0], (1 + signs[signs >= 0]).astype(np.int8)


def _list_piece(
    shape: Shape, piece: Piece, limit: float
) -> tuple[np.ndarray, float, float, tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
    """The leading vector, its norm, the log error, and the other terms: raw, and merged."""
    split, squashed = piece.split, shape.squashed(piece.squash)
    vectors, counts = _enumerate(squashed, piece, limit)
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
    return vectors[lead], lead_norm, log_error, (vectors[order], counts[order]), merged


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
