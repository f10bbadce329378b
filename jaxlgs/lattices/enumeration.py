"""Walking Klein's tree breadth first on the host."""

from typing import NamedTuple

import numpy as np

from jaxlgs.core.arrays import AnyArray
from jaxlgs.core.errors import BudgetError

_BEAM_WIDTH = 1024


def children_within(
    centers: np.ndarray, half_widths: np.ndarray, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """Every integer within `half_widths` of `centers`, and the index of the centre it is near."""
    lowest = np.ceil(centers - half_widths)
    counts = np.maximum(np.floor(centers + half_widths) - lowest + 1, 0)
    if counts.sum() > limit:
        raise BudgetError(f"more than {limit:.3g} points")
    counts = counts.astype(np.int64)
    parents = np.repeat(np.arange(len(centers)), counts)
    return parents, (lowest - np.cumsum(counts) + counts)[parents] + np.arange(len(parents))


def points_in_ball(
    triangle: np.ndarray, center: np.ndarray, squared_radius: float, limit: float
) -> np.ndarray:
    """All integer x with ‖triangle · x − center‖² ≤ squared_radius, as rows."""
    n = len(triangle)
    # Float32 holds these small integers exactly, in half the memory.
    points, used = np.zeros((1, n), np.float32), np.zeros(1)
    for level in reversed(range(n)):
        spacing = triangle[level, level]
        centers = (center[level] - points[:, level:] @ triangle[level, level:]) / spacing
        half_widths = np.sqrt(np.maximum(squared_radius - used, 0)) / abs(spacing)
        parents, values = children_within(centers, half_widths, limit)
        if np.abs(values).max(initial=0) >= 2**24:
            raise BudgetError("coefficients beyond 2**24")
        points = points[parents]
        points[:, level] = values
        used = used[parents] + ((values - centers[parents]) * spacing) ** 2
    return points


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
