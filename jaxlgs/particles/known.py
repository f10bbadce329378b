"""The points that are known or that a search finds, and what they prove of the mass.

Below s = vol^(1/n), nearly all the mass can sit on one point, a *needle*. Particles miss it and
agree with each other. So these points are summed exactly, and particles estimate only the rest.
Masses here are logarithms, relative to the term of Babai's point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core.arrays import SQRT_2PI, AnyArray, matmul, namespace
from jaxlgs.core.tracing import alike, is_traced, without_derivatives
from jaxlgs.integers.normalizer import log_peak_mass
from jaxlgs.klein.kernel import excess_square
from jaxlgs.klein.prefixes import log_level_bounds
from jaxlgs.lattices.enumeration import Beam, beam_search
from jaxlgs.prepare.problem import Problem

_WIDEST_BEAM = 4096
_BEAM_OPERATIONS = 2**26
_FARTHEST_ORIGIN = 2**23
# A beam finds a point in a random direction nine times in ten, if its squared distance is this
# share of what the cutoffs would allow were it spread evenly over the levels.
_SURE_SHARE = 0.7


class Tally(NamedTuple):
    """At one σ."""

    known: AnyArray  # the mass of the known points
    most_unknown: AnyArray  # a proved bound on that of all others
    needle: AnyArray  # the largest term that the search is likely to have missed
    typical: AnyArray  # the mean mass over all centres, sⁿ / vol
    envelope: AnyArray  # the mass that Klein's largest weight stands for


def find_points(problem: Problem) -> Beam:
    """Babai's point, the origin, and what a search finds, in units of the least b̂ᵢ, for any σ."""
    levels, (anchor, _, offset) = without_derivatives((problem.frame.levels, problem.placement))
    spacings, n = levels.norms / levels.norms.min(), len(offset)
    if is_traced(levels, offset):  # the same search, with a width of one
        beam = Beam(jnp.zeros((1, n)), np.zeros(1), (1 - 2 * abs(offset)) * spacings**2, np.ones(n))
    else:
        width = int(np.clip(_BEAM_OPERATIONS // n**2, 1, _WIDEST_BEAM))
        beam = beam_search(levels.coupling * spacings[:, None], offset, width)
    xp = namespace(beam.points)
    origin = -xp.clip(anchor, -_FARTHEST_ORIGIN, _FARTHEST_ORIGIN).astype(float)
    excess = matmul(excess_square(matmul(levels.coupling, origin), -offset), spacings**2)
    is_new = (beam.points != origin[None]).any(axis=1).all()
    return beam._replace(
        points=xp.concatenate([beam.points, origin[None]]),
        excess=xp.concatenate([beam.excess, xp.where(is_new, excess, np.inf)[None]]),
    )


def log_known_terms(problem: Problem, beam: Beam) -> AnyArray:
    excess, widths = alike(*without_derivatives((beam.excess, problem.widths)))
    return -excess / (2 * widths.max() ** 2)


def _log_sum(logs: AnyArray) -> AnyArray:
    return jax.nn.logsumexp(logs) if is_traced(logs) else np.logaddexp.reduce(logs)


def tally(problem: Problem, beam: Beam) -> Tally:
    inputs = problem.widths, problem.placement.offset, log_level_bounds(problem), *beam[2:]
    widths, offset, bounds, cutoffs, num_parents = alike(*without_derivatives(inputs))
    xp, unit = namespace(widths), 2 * widths.max() ** 2

    def below(terms: AnyArray) -> AnyArray:
        return xp.concatenate([xp.zeros(1), xp.cumsum(terms)[:-1]])

    # A parent's dropped children fall away on two sides, at least as fast as ρ(Z) does.
    dropped = xp.log(num_parents) + xp.logaddexp(0, log_peak_mass(widths)) - cutoffs / unit
    halves = (offset / widths) ** 2 / 2
    own = xp.where(problem.is_still, 0, halves)  # the rest is common to all points
    shares = xp.arange(len(widths), 0, -1).astype(float) / len(widths)
    likely_reach = _SURE_SHARE * ((cutoffs / unit + own.sum() - below(own)) / shares).min()
    return Tally(
        known=_log_sum(log_known_terms(problem, beam)),
        most_unknown=_log_sum(dropped + below(bounds)),
        needle=xp.minimum((below(own) - cutoffs / unit).max(), own.sum() - likely_reach),
        typical=xp.where(problem.is_still, bounds, xp.log(widths * SQRT_2PI) + halves).sum(),
        envelope=bounds.sum(),
    )


def is_among(rows: jax.Array, points: jax.Array) -> jax.Array:
    """Which of the integer `rows` (..., n) are in `points`, by looking up a hash."""
    multipliers = np.random.default_rng(0).integers(-(2**31), 2**31, points.shape[1], np.int32)
    hashes, wanted = (matmul(each.astype(jnp.int32), multipliers) for each in (points, rows))
    order = jnp.argsort(hashes)
    first = jnp.searchsorted(hashes[order], wanted, method="scan_unrolled")
    # The origin may be listed twice, and two points may share a hash.
    candidates = (order[jnp.minimum(first + later, len(order) - 1)] for later in range(3))
    return jnp.stack([(points[index] == rows).all(axis=-1) for index in candidates]).any(axis=0)
