"""The distance from a centre to a lattice, by exact search."""

import numpy as np

from jaxlgs.core.errors import BudgetError, Remedy
from jaxlgs.lattices.enumeration import near_squared_distance, points_in_ball
from jaxlgs.lattices.frame import Center, Frame
from jaxlgs.lattices.lattice import Lattice

_MAX_ENTRIES = 2**26


def distance_in_span(lattice: Lattice, center: Center) -> float:
    """Leaves out the centre's distance from the span, which cancels from δ."""
    frame = Frame.of(lattice).reduced()
    norms, coupling = frame.levels.norms, frame.levels.coupling
    triangle, point = norms[:, None] * coupling, norms * frame.place(center).offset
    if not point.any():
        return 0.0
    radius = near_squared_distance(triangle, point) * (1 + 1e-9)
    try:
        nearby = points_in_ball(triangle, point, radius, _MAX_ENTRIES / len(norms))
    except BudgetError:
        raise BudgetError(
            "the distance from the centre to this lattice is too costly to find",
            Remedy("pass distance="),
        ) from None
    return float(np.sqrt(((nearby @ triangle.T - point) ** 2).sum(axis=1).min(initial=radius)))
