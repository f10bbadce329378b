"""The top of Klein's tree, expanded on the host.

The mass under a prefix is at most its own ρ times the peak masses of the levels left. Choosing
a prefix by that bound, finishing with Klein and accepting on the levels left is still exact,
and it no longer wastes trials on branches that the top levels already rule out.

Masses here are relative to the term of Babai's point, so that no common term is formed.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxlgs.core.arrays import AnyArray, as_real, namespace, next_power_of_two, real_dtype
from jaxlgs.core.streams import Purpose, Stream
from jaxlgs.core.tracing import to_device
from jaxlgs.integers.normalizer import log_mass_over_nearest, log_peak_mass
from jaxlgs.klein.kernel import excess_square
from jaxlgs.lattices.enumeration import children_within
from jaxlgs.prepare.problem import Problem

_MAX_ENTRIES = 2**26
_MAX_PREFIXES = 2**21
# Branches this far below the mass are dropped. All together they weigh less than float64 resolves.
_LOG_NEGLIGIBLE = -76 * math.log(2)


class Frontier(NamedTuple):
    """Prefixes, not finite on their free levels, and the logarithm of each one's bound."""

    prefixes: np.ndarray
    log_bounds: np.ndarray

    @property
    def log_total(self) -> float:
        return float(scipy.special.logsumexp(self.log_bounds))

    def spread(self, count: int) -> np.ndarray:
        """`count` prefixes, evenly spaced in probability."""
        cumulative = np.cumsum(np.exp(self.log_bounds - self.log_bounds.max()))
        marks = (np.arange(count) + 0.5) / count * cumulative[-1]
        return self.prefixes[np.searchsorted(cumulative, marks)]


def log_level_bounds(problem: Problem) -> AnyArray:
    """The most mass that each level can have, over Babai's term there."""
    widths, offset, is_still = problem.widths, problem.placement.offset, problem.is_still
    xp = namespace(widths, offset, is_still)
    anywhere = log_peak_mass(widths) + xp.where(is_still, 0, offset / widths) ** 2 / 2
    return xp.where(is_still, log_mass_over_nearest(widths, offset), anywhere)


def expand(problem: Problem, log_threshold: float, log_least_mass: float) -> Frontier:
    """Expands every prefix whose bound exceeds the threshold. May raise `BudgetError`."""
    widths, offset = problem.widths, problem.placement.offset
    n, coupling = len(widths), problem.frame.levels.coupling
    log_rest = np.concatenate([[0.0], np.cumsum(log_level_bounds(problem))])
    room = min(_MAX_PREFIXES, _MAX_ENTRIES // n)
    steps, log_rho = np.zeros((1, n), real_dtype()), np.zeros(1)
    finished = []
    for level in range(n - 1, -2, -1):
        is_open = (log_rho + log_rest[level + 1] > log_threshold) & (level >= 0)
        closed = steps[~is_open]
        closed[:, : level + 1] = problem.free_prefix[: level + 1]
        finished.append((closed, log_rho[~is_open] + log_rest[level + 1]))
        steps, log_rho, room = steps[is_open], log_rho[is_open], room - len(closed)
        if not len(steps):
            break
        pulls = steps[:, level + 1 :] @ coupling[level, level + 1 :]
        headroom = log_rho + log_rest[level] - (log_least_mass + _LOG_NEGLIGIBLE)
        squared = np.maximum(2 * headroom * widths[level] ** 2 + offset[level] ** 2, 0)
        # The margin keeps a tied nearest point where σ is so small that rounding decides.
        parents, values = children_within(offset[level] - pulls, np.sqrt(squared) + 1e-7, room)
        steps, moved = steps[parents], values + pulls[parents]
        steps[:, level] = values
        log_rho = log_rho[parents] - excess_square(moved, -offset[level]) / widths[level] ** 2 / 2
    return Frontier(*map(np.concatenate, zip(*finished, strict=True)))


class PrefixTable(NamedTuple):
    """A frontier on the device. Prefix i starts at the 64-bit mark `high[i] · 2³² + low[i]`."""

    prefixes: AnyArray
    high: AnyArray
    low: AnyArray

    @classmethod
    def of(cls, frontier: Frontier) -> "PrefixTable":
        # Smallest first, so that each keeps its relative accuracy in the running sum.
        order = np.argsort(frontier.log_bounds)
        shares = np.exp(frontier.log_bounds[order] - frontier.log_bounds.max())
        cumulative = np.cumsum(shares)
        marks = (np.concatenate([[0.0], cumulative[:-1]]) / cumulative[-1] * 2.0**64).astype(
            np.uint64
        )
        # Prefixes of no width pad the table, so that few sizes need compiling.
        padding = max(next_power_of_two(len(order)), 1024) - len(order)
        marks, order = np.pad(marks, (padding, 0)), np.pad(order, (padding, 0), mode="edge")
        words = (marks >> np.uint64(32)).astype(np.uint32), marks.astype(np.uint32)
        return to_device(cls(frontier.prefixes[order], *words))

    def choose(self, stream: Stream) -> jax.Array:
        """A prefix for each lane, as columns, by binary search."""
        high, low = stream.bits(Purpose.CHOICE)

        def narrow(bit: jax.Array, index: jax.Array) -> jax.Array:
            probe = index + (len(self.high) >> (bit + 1)).astype(index.dtype)
            mark = self.high[probe]
            return jnp.where(
                (mark < high) | ((mark == high) & (self.low[probe] <= low)), probe, index
            )

        depth = jnp.int32(len(self.high).bit_length() - 1)
        index = jax.lax.fori_loop(jnp.int32(0), depth, narrow, jnp.zeros(high.shape, jnp.int32))
        return as_real(self.prefixes[index]).T
