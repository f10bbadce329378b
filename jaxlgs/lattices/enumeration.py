"""Walking Klein's tree on the host, many nodes at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxlgs.core.arrays import AnyArray
from jaxlgs.core.errors import BudgetError

_BEAM_WIDTH = 1024
# A batch of nodes stays in cache. A node holds a centre for each level below it, and a few more.
_BATCH_VALUES = 2**17
_NODE_VALUES = 8


def children_within(
    centers: np.ndarray, half_widths: np.ndarray, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """Every integer within `half_widths` of `centers`, and the index of the centre it is near."""
    lowest = np.ceil(centers - half_widths)
    counts = np.maximum(np.floor(centers + half_widths) - lowest + 1, 0)
    if counts.sum() > limit:
        raise BudgetError(f"more than {limit:.3g} points")
    return _spread(lowest, counts)


def _spread(lowest: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    whole = counts.astype(np.int64)
    parents = np.repeat(np.arange(len(whole)), whole)
    values = (lowest + counts - np.cumsum(whole)).take(parents)
    values += np.arange(len(parents), dtype=float)
    return parents, values


class Nodes(NamedTuple):
    """A batch of nodes at one depth of the tree."""

    norms: np.ndarray  # the squared distance that the levels fixed so far account for
    sums: np.ndarray  # a row for each linear form, then for the centre of each level below
    trail: tuple[np.ndarray, np.ndarray, "tuple | None"] | None  # values, parents, their trail

    def points(self) -> np.ndarray:
        columns, index, trail = [], np.arange(len(self.norms)), self.trail
        while trail is not None:
            values, parents, trail = trail
            columns.append(values[index])
            index = parents[index]
        return np.array(columns, np.float32).T  # exact, in half the memory


def walk_ball(
    triangle: np.ndarray,
    center: np.ndarray,
    squared_radius: float,
    most_work: float = np.inf,
    *,
    forms: np.ndarray | None = None,
    one_of_pair: bool = False,
) -> Iterator[Nodes]:
    """All integer x with ‖triangle · x − center‖² ≤ squared_radius, in batches and little memory.

    Their `sums` are `forms @ x`. `one_of_pair` skips each x whose last nonzero entry is negative.
    Work is counted in values computed.
    """
    n, spacings = len(triangle), np.diag(triangle)
    forms = np.zeros((0, n)) if forms is None else forms
    effects = np.concatenate([forms, -triangle / spacings[:, None]])
    start = np.concatenate([np.zeros(len(forms)), center / spacings])[:, None]
    pending, work = [(n - 1, Nodes(np.zeros(1), start, None), 0, one_of_pair)], 0.0
    while pending:
        level, nodes, first, leads_with_zero = pending.pop()
        rows = len(forms) + level
        batch = max(_BATCH_VALUES // (rows + _NODE_VALUES), 64)
        own = slice(first, first + batch)
        if own.stop < len(nodes.norms):
            pending.append((level, nodes, own.stop, False))
        norms, centers = nodes.norms[own], nodes.sums[rows, own]
        half_widths = np.sqrt(np.maximum(squared_radius - norms, 0)) / abs(spacings[level])
        lowest = np.ceil(centers - half_widths)
        if leads_with_zero:
            lowest[0] = 0
        counts = np.floor(centers + half_widths) - lowest + 1
        work += counts.sum() * (rows + _NODE_VALUES)
        if work > most_work or counts.sum() > _BATCH_VALUES * 2**8:
            raise BudgetError("too many points")
        if np.abs(lowest).max() + counts.max() >= 2**24:
            raise BudgetError("coefficients beyond 2**24")
        parents, values = _spread(lowest, counts)
        if not len(parents):
            continue
        gaps = (values - centers.take(parents)) * spacings[level]
        sums = nodes.sums[:rows, own].take(parents, axis=1)
        sums += effects[:rows, level, None] * values
        trail = values, parents + first if first else parents, nodes.trail
        children = Nodes(norms.take(parents) + gaps * gaps, sums, trail)
        if level:
            pending.append((level - 1, children, 0, leads_with_zero))
        else:
            yield children


def points_in_ball(
    triangle: np.ndarray,
    center: np.ndarray,
    squared_radius: float,
    limit: float,
    most_work: float | None = None,
) -> np.ndarray:
    """The points of `walk_ball` as rows, if there are at most `limit`."""
    n, count = len(triangle), 0
    batches = [np.zeros((0, n), np.float32)]
    most_work = most_work or 6 * min(n, 128) * limit
    for leaves in walk_ball(triangle, center, squared_radius, most_work):
        if (count := count + len(leaves.norms)) > limit:
            raise BudgetError(f"more than {limit:.3g} points")
        batches.append(leaves.points())
    return np.concatenate(batches)


class Beam(NamedTuple):
    """What a beam search kept and dropped. Squared distances are less those of Babai's point."""

    points: AnyArray  # rows, with Babai's first
    excess: AnyArray
    cutoffs: AnyArray  # each level dropped only prefixes of at least this excess
    num_parents: AnyArray  # whose children they were


def beam_search(triangle: np.ndarray, offset: np.ndarray, width: int) -> Beam:
    """The x that it finds with small ‖triangle · x − diagonal · offset‖²; Babai's is 0."""
    n = len(triangle)
    points, used, cutoffs, num_parents = np.zeros((1, n)), np.zeros(1), np.zeros(n), np.zeros(n)
    for level in reversed(range(n)):
        spacing, own = triangle[level, level], offset[level]
        pulls = points[:, level:] @ triangle[level, level:] / spacing
        spans = 1 + np.sqrt(width / np.arange(1, len(used) + 1))  # better parents get more
        parents, values = children_within(own - pulls, spans, np.inf)
        moved = values + pulls[parents]
        totals = used[parents] + (moved * spacing) * ((moved - 2 * own) * spacing)
        ranks = np.where((parents == 0) & (values == 0), -np.inf, totals)
        best = np.argpartition(ranks, min(width, len(ranks) - 1))[: width + 1]
        kept, dropped = np.split(best[np.argsort(ranks[best])], [width])
        unborn = used + (spans**2 - own**2) * spacing**2
        cutoffs[level], num_parents[level] = totals[dropped].min(initial=unborn.min()), len(used)
        points, used = points[parents[kept]], totals[kept]
        points[:, level] = values[kept]
    return Beam(points, used, cutoffs, num_parents)


def gain_on_babai(triangle: np.ndarray, offset: np.ndarray) -> float:
    """How far a quick beam search lowers the squared distance from Babai's."""
    width = max(min(_BEAM_WIDTH, 2**22 // max(len(triangle) ** 2, 1)), 1)
    return float(-beam_search(triangle, offset, width).excess.min())


def near_squared_distance(triangle: np.ndarray, center: np.ndarray) -> float:
    """‖triangle · x − center‖² at the best x of a beam search: never worse than Babai's."""
    whole = float(center @ center)
    return max(whole - gain_on_babai(triangle, center / triangle.diagonal()), 0) + 1e-15 * whole
