"""Choosing, before any enumeration, the cheapest way to cut a range of σ into pieces."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlgs.core.arrays import SQRT_2PI
from jaxlgs.integers.normalizer import log_level_mass
from jaxlgs.lattices.enumeration import near_squared_distance
from jaxlgs.theta import certificate

_MAX_CROSSOVERS = 12
# A piece that starts this far past the last crossover costs no less, and covers less.
_SETTLED = 8.0


class Slack(NamedTuple):
    """How far the centre (a length) and the basis (a ratio) may move while a plan still holds."""

    center: float = 0.0
    basis: float = 0.0


class Request(NamedTuple):
    """What a series must cover. With no `slack`, it covers whatever moves are cheap."""

    sigma_range: tuple[float, float]
    rtol: float
    max_terms: int
    slack: Slack | None

    @property
    def moves_basis(self) -> bool:
        return self.slack is not None and self.slack.basis > 0


class Piece(NamedTuple):
    lower: float
    upper: float
    split: int
    spacings: np.ndarray
    threshold: float
    log_floor: float  # a lower bound on the sum, relative to its leading term
    log_points: float
    squash: np.ndarray  # the spacings and the threshold are those of the squashed levels
    lead_exponent: float  # at least that of the term beside which errors are measured

    @property
    def is_countable(self) -> bool:
        """Whether one norm, primal or dual, says all about a term's size."""
        return self.split in (0, len(self.squash)) and self.squash[-1] == 1


def _crossovers(norms: np.ndarray) -> tuple[list[int], list[float]]:
    """The splits with the fewest terms, in order of σ, and the σ at which each yields to the next.

    They are the corners and the slopes of the lower convex hull of the partial log volumes.
    """
    log_volumes = np.concatenate([[0.0], np.cumsum(np.log(norms))])
    splits, sigmas = [0], []
    while splits[-1] < len(norms):
        here = splits[-1]
        slopes = (log_volumes[here + 1 :] - log_volumes[here]) / np.arange(1, len(norms) - here + 1)
        splits.append(here + 1 + int(np.flatnonzero(slopes <= slopes.min() + 1e-9)[-1]))
        sigmas.append(math.exp(slopes.min()) / SQRT_2PI)
    return splits, sigmas


def schedule(
    triangle: np.ndarray,
    center: np.ndarray,
    sigma_range: tuple[float, float],
    rtol: float,
    slack: Slack,
    may_squash: bool,
    log_share: Callable[[Piece], float],
) -> tuple[list[Piece], float]:
    """Pieces that cover `sigma_range`, and the logarithm of the share of the budget they take.

    Once that is sure to pass one, it gives no pieces and the least that the share could be.
    """
    norms, n = np.diag(triangle), len(triangle)
    splits, crossovers = _crossovers(norms)
    is_centred = not center.any()
    whole_sums = [0, n] if crossovers[-1] < _SETTLED * crossovers[0] else []  # may be counted

    @functools.cache
    def distance(split: int, squash: tuple[float, ...]) -> float:
        if is_centred or split == n:
            return 0.0
        factors = np.array(squash[split:])
        block = factors[:, None] * triangle[split:, split:]
        return math.sqrt(near_squared_distance(block, factors * center[split:]))

    @functools.cache
    def short_dual_norm() -> float:
        return min(float((np.linalg.inv(triangle) ** 2).sum(axis=1).min()), norms[-1] ** -2)

    def predict(
        spacings: np.ndarray, threshold: float, split: int, upper: float, squash: tuple[float, ...]
    ) -> float:
        """Far from a coarse top level's planes, most of the threshold is spent on that level."""
        log_points = {n: 0.0}
        marks = [] if is_centred else splits[:: max(len(splits) // _MAX_CROSSOVERS, 1)]
        for start in sorted({0, *(mark for mark in marks if split <= mark < n)}, reverse=True):
            log_points[start] = min(
                above
                + certificate.log_predicted_points(
                    spacings[start:end],
                    max(threshold - (distance(end, squash) / upper) ** 2 / 2, 1.0),
                )
                for end, above in log_points.items()
            )
        return log_points[0]

    def piece(lower: float, upper: float, split: int) -> Piece:
        stretch = 1 + slack.basis
        squash = certificate.squash_factors(norms, split, upper) if may_squash else np.ones(n)
        squashed = squash * norms
        spacings = certificate.level_spacings(squashed, split, lower, upper)
        # The long levels choose the lead alone, and may leave the rest as far off as they can be.
        rest = np.linalg.norm(squashed[split:][squash[split:] > squash[-1]]) / 2
        reach = math.hypot(distance(split, tuple(squash)), rest) * stretch
        drift = min(slack.center, np.linalg.norm(squashed[split:]) / 2) + reach * slack.basis
        log_floor = float(
            log_level_mass(lower / (norms[:split] * stretch), 0.5, relative=True).sum()
        )
        lead = (reach / upper) ** 2 / 2
        if is_centred and split == n:
            # The flatness factor is the sum without its leading term, and needs as many digits.
            flatness = -2 * (math.pi * lower * stretch) ** 2 * short_dual_norm()
            log_floor, lead = min(flatness, log_floor if slack.center else 0.0), -flatness
        log_goal = math.log(rtol) + log_floor - ((reach + drift) / upper) ** 2 / 2
        needed = certificate.threshold_for(spacings / stretch, log_goal)
        threshold = ((math.sqrt(needed) + drift / (math.sqrt(2) * upper)) * stretch) ** 2
        log_points = predict(spacings, threshold, split, upper, tuple(squash))
        return Piece(lower, upper, split, spacings, threshold, log_floor, log_points, squash, lead)

    def cheapest_piece(lower: float, upper: float) -> Piece | None:
        first = int(np.searchsorted(crossovers, lower, side="right"))
        last = int(np.searchsorted(crossovers, upper))
        options = splits[first : last + 1]
        options = options[:: max(len(options) // 4, 1)] + options[-1:] + whole_sums
        if lower == 0:
            options = [split for split in options if split == 0]
        if upper > crossovers[-1]:
            options = [split for split in options if split == n and lower > 0]
        candidates = (piece(lower, upper, split) for split in set(options))
        return min(candidates, key=log_share, default=None)

    lowest = min(sigma_range[0], crossovers[-1] * _SETTLED)
    highest = max(sigma_range[1], crossovers[0] / _SETTLED)
    corners = np.array(crossovers[:: max(len(crossovers) // _MAX_CROSSOVERS, 1)] + crossovers[-1:])
    cuts = np.unique([*corners, *np.sqrt(corners[1:] * corners[:-1]), 1 / SQRT_2PI])
    nodes = [lowest, *cuts[(cuts > lowest) & (cuts < highest) & (cuts <= crossovers[-1])], highest]

    # The middle widths cost the most, and no piece costs less than one width within it.
    for node in sorted(nodes, key=lambda node: abs(node * SQRT_2PI - 1))[:3]:
        alone = cheapest_piece(node, node) if 0 < node < math.inf else None
        if alone is not None and log_share(alone) > 0:
            return [], log_share(alone)

    best: list[tuple[list[Piece], float]] = [([], -np.inf)]
    for upper in nodes[1:]:
        cheapest = best[0][0], np.inf
        for lower, (pieces, before) in reversed(list(zip(nodes, best, strict=False))):
            last = cheapest_piece(lower, upper)
            if last is None or log_share(last) > cheapest[1]:  # and a longer one costs more
                break
            if (total := float(np.logaddexp(before, log_share(last)))) <= cheapest[1]:
                cheapest = [*pieces, last], total
        if cheapest[1] > 0:
            return [], cheapest[1]
        best.append(cheapest)
    return best[-1]
