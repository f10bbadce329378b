"""Walking Klein's tree breadth first on the host."""

import numpy as np

from jaxlgs.core.errors import BudgetError

_BEAM_WIDTH = 2048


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


def gain_on_babai(triangle: np.ndarray, offset: np.ndarray) -> float:
    """How far a beam search lowers ‖triangle · x − diagonal · offset‖² from its value at 0."""
    n = len(triangle)
    points, used = np.zeros((1, n)), np.zeros(1)
    width = max(min(_BEAM_WIDTH, 2**22 // max(n * n, 1)), 1)
    for level in reversed(range(n)):
        spacing = triangle[level, level]
        pulls = points @ triangle[level] / spacing
        parents, values = children_within(offset[level] - pulls, np.ones_like(pulls), np.inf)
        moved = values + pulls[parents]
        totals = used[parents] + (moved * spacing) * ((moved - 2 * offset[level]) * spacing)
        babai = np.argmin(np.where(parents == 0, totals, np.inf))
        order = np.argsort(totals)[:width]
        kept = np.concatenate([[babai], order[order != babai]])
        points, used = points[parents[kept]], totals[kept]
        points[:, level] = values[kept]
    return float(-used.min())


def near_squared_distance(triangle: np.ndarray, center: np.ndarray) -> float:
    """‖triangle · x − center‖² at the best x of a beam search: never worse than Babai's."""
    whole = float(center @ center)
    return max(whole - gain_on_babai(triangle, center / triangle.diagonal()), 0) + 1e-15 * whole
