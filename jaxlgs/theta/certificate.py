"""A bound on what a truncated theta series leaves out.

On a piece a ≤ σ ≤ b the terms kept are those with Q = primal / 2b² + 2π²a² · dual ≤ T. For any
0 < λ < 1 the others sum to at most exp(−(1 − λ)T) · Σ exp(−λQ), and that sum is at most the
product of the levels' masses at centre 0, which is the inequality behind δ.

Levels far longer than both σ and those below would add a huge term to every Q. So terms are chosen
and bounded with such levels squashed, which only overstates the omitted terms beside the lead.
"""

import math

import numpy as np
import scipy

from jaxlgs.core.arrays import AnyArray, namespace
from jaxlgs.integers.normalizer import log_peak_mass

_TILTS = np.concatenate([np.geomspace(1e-7, 0.03, 12), np.linspace(0.05, 0.95, 19)])
_LONG, _SQUASHED_WIDTHS = 30.0, 8.0


def squash_factors(norms: np.ndarray, split: int, upper: float) -> np.ndarray:
    """A factor for each level, which drops wherever all the levels from there up are long."""
    factors = np.ones(len(norms))
    above, below = np.minimum.accumulate(norms[::-1])[::-1], np.maximum.accumulate(norms)
    for level in 1 + np.flatnonzero(above[1:] > _LONG * np.maximum(below[:-1], upper)):
        if level >= split:
            length = max(_SQUASHED_WIDTHS * upper, 2 * (factors * norms)[:level].max())
            factors[level:] = min(length / above[level], factors[level])
    return factors


def level_spacings(norms: AnyArray, split: AnyArray, lower: AnyArray, upper: AnyArray) -> AnyArray:
    """The Gram–Schmidt norms of the form Q."""
    xp = namespace(norms, split)
    is_dual = xp.arange(len(norms), dtype=norms.dtype) < split
    return xp.where(is_dual, math.sqrt(2) * math.pi * lower / norms, norms / (math.sqrt(2) * upper))


def _log_tilted_sums(spacings: AnyArray) -> tuple[AnyArray, AnyArray]:
    xp = namespace(spacings)
    tilts = xp.asarray(_TILTS, spacings.dtype)
    return tilts, log_peak_mass(1 / (xp.sqrt(2 * tilts)[:, None] * spacings[None, :])).sum(axis=1)


def log_tail(spacings: AnyArray, threshold: AnyArray) -> AnyArray:
    """An upper bound on log Σ exp(−Q) over Q > threshold."""
    tilts, log_sums = _log_tilted_sums(spacings)
    return (log_sums - (1 - tilts) * threshold).min()


def threshold_for(spacings: np.ndarray, log_goal: float) -> float:
    """The smallest threshold whose `log_tail` is at most `log_goal`."""
    tilts, log_sums = _log_tilted_sums(spacings)
    return float(((log_sums - log_goal) / (1 - tilts)).min())


def log_predicted_points(spacings: np.ndarray, threshold: float) -> float:
    """The Gaussian heuristic for the widest layer of the enumeration tree."""
    depths = np.arange(1, len(spacings) + 1)
    log_balls = depths / 2 * math.log(math.pi * threshold) - scipy.special.gammaln(depths / 2 + 1)
    return max(float((log_balls - np.cumsum(np.log(np.sort(spacings)))).max()), 0.0)
