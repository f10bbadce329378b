"""Two checks that centres could be uniform modulo the lattice, as a cap's bound assumes.

Neither can prove it. Together they fire on independent uniform centres in at most one call in 10⁹.
"""

import bisect
import math

import numpy as np
import scipy

from jaxlgs.core.arrays import AnyArray, matmul, namespace
from jaxlgs.core.errors import Remedy
from jaxlgs.core.tracing import require
from jaxlgs.integers.normalizer import log_level_mass
from jaxlgs.rejection.cap import Cap

_FALSE_ALARM = 5e-10  # of each check
_RATES = np.geomspace(1e-2, 1e30, 256)
_ASSUMPTION = "total_variation holds only for centres that are uniform modulo the lattice"
_REMEDIES = (Remedy("leave total_variation out, for exact draws"), Remedy("use particle_mhk"))


def are_typical_offsets(widths: np.ndarray, offsets: AnyArray) -> AnyArray:
    """For each row of Babai's offsets, whether it is not too near a lattice point or a deep hole.

    Each level counts as much as it moves the weight, so integer centres may sit exactly on the
    planes of a wide one.
    """
    widths = np.maximum(widths, 0.1)  # all narrower levels count in full
    peaks, troughs = (log_level_mass(widths, u, relative=True) for u in (0.0, 0.5))
    ripples = np.minimum(peaks - troughs, 1)
    ripples /= ripples.max()
    least = _least_square_sum(ripples, _FALSE_ALARM / (2 * len(offsets)))
    sizes = abs(offsets)
    sums = namespace(offsets).minimum(*(matmul(u**2, ripples) for u in (sizes, 0.5 - sizes)))
    return sums > least


def require_typical_offsets(widths: np.ndarray, offsets: AnyArray) -> AnyArray:
    is_typical = are_typical_offsets(widths, offsets)
    return require(
        is_typical,
        lambda: (
            f"{_ASSUMPTION}, but centre {int(is_typical.argmin())} is too near a lattice point or "
            "a corner of its Gram–Schmidt box for that"
        ),
        *_REMEDIES,
    )


def _least_square_sum(scales: np.ndarray, chance: float) -> float:
    """By Chernoff, Σ scaleᵢ uᵢ² is no larger with at most this chance, for uniforms on [0, ½]."""
    roots = np.sqrt(np.maximum(_RATES[:, None] * scales[None], 1e-20)) / 2
    log_means = np.log(scipy.special.erf(roots) * math.sqrt(math.pi) / (2 * roots)).sum(axis=1)
    return float(((math.log(chance) - log_means) / _RATES).max())


def require_few_over(cap: Cap, num_over: AnyArray, num_draws: int) -> AnyArray:
    """Whether the bound allows this many draws with a weight past the cap."""

    def is_rarely_passed(count: int) -> bool:
        return scipy.special.bdtrc(count, num_draws, cap.share_over) <= _FALSE_ALARM

    most = bisect.bisect_left(range(num_draws), True, key=is_rarely_passed)
    return require(
        num_over <= most,
        lambda: (
            f"{_ASSUMPTION}, but {num_over} of {num_draws} draws passed the cap, where the bound "
            f"allows {most}"
        ),
        *_REMEDIES,
    )
