"""The mass in any dimension: the known points exactly, and the rest by particles."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxlgs.core import checks
from jaxlgs.core.arrays import as_real, namespace, nan_unless, next_power_of_two
from jaxlgs.core.compiling import compiled, tiled
from jaxlgs.core.devices import Tiling, on_cpu, tile_lanes
from jaxlgs.core.progress import Bar
from jaxlgs.core.streams import Stream, key_words
from jaxlgs.core.tracing import forbid_derivative, to_device
from jaxlgs.distribution import Form, LatticeGaussian
from jaxlgs.lattices.enumeration import Beam
from jaxlgs.particles.known import Tally, find_points, is_among, tally
from jaxlgs.particles.lookahead import reduced_dual
from jaxlgs.particles.sweep import Course, effective_size, log_weight_unit
from jaxlgs.prepare.problem import Problem, prepare

# Particles that share ancestors are not independent, so the error comes from separate islands.
_ISLANDS = 32
FEWEST_PARTICLES = 2 * _ISLANDS
# Where a few islands carry the estimate, the truth may be this many times as large.
_LOG_UNSEEN_TAIL = math.log(30)
_LARGEST_DOUBT = 0.5
_BAR = Bar("estimates", quiet_seconds=2)
_without_derivative = forbid_derivative(
    "estimate_log_mass is not differentiable", "use log_mass or expectation"
)


class Estimate(NamedTuple):
    """A Monte Carlo value. An infinite `standard_error` says that the run cannot vouch for it."""

    value: jax.Array
    standard_error: jax.Array


def estimate_log_mass(key: jax.Array, target: LatticeGaussian, num_particles: int) -> Estimate:
    """Estimates `target.log_mass()` in any dimension, with a standard error.

    The origin, Babai's point and the near points that a search finds are summed exactly, so the
    value is never below their mass. Particles with lookahead estimate the rest. The error is
    infinite where a few particles carry the estimate, or where one point that the search could
    not reach might outweigh it. Then use more particles or a better-reduced basis.

    >>> target = lgs.LatticeGaussian(lgs.named_lattice("Leech"), sigma=0.4)
    >>> estimate = lgs.estimate_log_mass(jax.random.key(0), target, 10_000)
    >>> bool(abs(estimate.value - target.log_mass()) < 5 * estimate.standard_error)
    True
    """
    num_particles = checks.count(num_particles, "num_particles", minimum=FEWEST_PARTICLES)
    form = Form.of(target)
    checks.require_memory(
        2 * num_particles * target.lattice.dimension, "the particles", "use fewer"
    )
    problem = prepare(form, may_reduce=True)
    estimates = estimate_over_babai(key_words(key), [problem], find_points(problem), num_particles)
    log_babai = as_real(problem.log_babai) + form.log_outside_factor()
    value = estimates.value[0] + log_babai
    rounding = jnp.finfo(value.dtype).eps * (4 + 4 * abs(estimates.value[0]) + abs(log_babai))
    return _without_derivative(Estimate(value, estimates.standard_error[0] + rounding))


def estimate_over_babai(
    words: jax.Array,
    problems: Sequence[Problem],
    beam: Beam,
    num_particles: int,
    progress: bool = False,
) -> Estimate:
    """The log mass over Babai's term, for problems that differ only in σ, the widest last."""
    rows = [(each.widths, log_weight_unit(each), tally(each, beam)) for each in problems]
    stacked = jax.tree.map(lambda *leaves: namespace(*leaves).stack(leaves), *rows)
    points, (widths, log_units, sums) = jax.lax.stop_gradient(to_device((beam.points, stacked)))
    plan, size = problems[-1].plan, num_particles // _ISLANDS
    shared = words, plan, _reduced_dual(plan), points, widths
    count = _ISLANDS * len(problems)
    islands = _islands(count, shared, None, (size, progress), devices=None, is_large=False)
    return _estimates(islands, log_units, sums, plan.is_valid, size * _ISLANDS)


_reduced_dual = compiled()(reduced_dual)


def _tiling(count: int, shared: Any, static: tuple[int, bool], mesh: Mesh | None) -> Tiling:
    """A tile's islands all have the same σ."""
    fitting = next_power_of_two(tile_lanes(shared[1].dimension) // static[0] + 1) // 2
    return Tiling.fixed(count, min(max(fitting, 1), _ISLANDS // (1 + on_cpu())), mesh)


@tiled(_tiling)
def _islands(shared: Any, numbers: jax.Array, _: None, static: tuple[int, bool]) -> jax.Array:
    (words, plan, dual, points, widths), (size, progress) = shared, static
    course = Course.at(plan._replace(widths=widths[numbers[0] // _ISLANDS]), dual)
    swarm = course.run(Stream.from_words(words).at_lanes(numbers), size)
    log_weights = jnp.where(is_among(swarm.steps, points), -jnp.inf, swarm.log_weights)
    if progress:
        _BAR.add(numbers[0] < _ISLANDS * len(widths), _ISLANDS * len(widths) // len(numbers))
    return swarm._replace(log_weights=log_weights).log_estimates()


@compiled("count")
def _estimates(islands: Any, log_units: Any, sums: Tally, is_valid: Any, count: int) -> Estimate:
    islands = islands.reshape(-1, _ISLANDS) + log_units[:, None]
    return nan_unless(is_valid, jax.vmap(_combine, (0, 0, None))(islands, sums, count))


def _combine(islands: jax.Array, sums: Tally, count: int) -> Estimate:
    """From each island's estimate of the unknown points' mass."""
    rest = jnp.minimum(jax.nn.logsumexp(islands) - math.log(_ISLANDS), sums.most_unknown)
    value = jnp.logaddexp(sums.known, rest)
    noise = jnp.exp(islands - value).std(ddof=1) / math.sqrt(_ISLANDS)
    # Klein draws a point at least as often as its share of the envelope, so few are needles.
    unseen = jnp.minimum(sums.needle, sums.envelope - math.log(count))
    is_even = effective_size(islands) >= _ISLANDS / 8
    tail = jnp.where(is_even, -jnp.inf, jnp.maximum(rest + _LOG_UNSEEN_TAIL, sums.typical))
    # Skewed weights mostly fall short, and then spread too little. The mean mass hints at that.
    gap = jnp.expm1(jnp.clip(sums.typical - rest, 0, _LOG_UNSEEN_TAIL)) * jnp.exp(rest - value)
    is_skewed = effective_size(islands) < 0.8 * _ISLANDS
    noise = jnp.hypot(noise, jnp.where(is_skewed, gap / 2, 0))
    # A branch rarer than one particle in all can go unseen too.
    doubt = jnp.exp(jnp.maximum(unseen, tail) - value) + 1 / count
    error = jnp.where(doubt < _LARGEST_DOUBT, jnp.hypot(noise, doubt), jnp.inf)
    proved = jax.nn.softplus(sums.most_unknown - sums.known)
    return Estimate(value, jnp.where(proved < _LARGEST_DOUBT, jnp.fmin(error, proved), error))
