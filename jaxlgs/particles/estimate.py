"""The mass in any dimension, by sequential Monte Carlo over Klein's levels."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxlgs.core import checks
from jaxlgs.core.arrays import as_real, nan_unless
from jaxlgs.core.compiling import compiled
from jaxlgs.core.streams import Purpose, Stream, key_words
from jaxlgs.core.tracing import forbid_derivative
from jaxlgs.distribution import Form, LatticeGaussian
from jaxlgs.integers.inversion import draw_level
from jaxlgs.integers.normalizer import log_level_mass, log_peak_mass
from jaxlgs.klein.envelope import Envelope, plan_envelope
from jaxlgs.klein.kernel import split_centers
from jaxlgs.prepare.problem import prepare

# Particles that share ancestors are not independent, so the error comes from separate islands.
_ISLANDS = 32
_without_derivative = forbid_derivative(
    "estimate_log_mass is not differentiable", "use log_mass or expectation"
)


class Estimate(NamedTuple):
    """A Monte Carlo value. An infinite `standard_error` says that the run cannot vouch for it."""

    value: jax.Array
    standard_error: jax.Array


class _Particles(NamedTuple):
    steps: jax.Array  # a row each, so that resampling copies whole rows; zero until drawn
    free_levels: jax.Array  # levels from here up belong to the particle's prefix
    nearest: jax.Array
    fraction: jax.Array


def estimate_log_mass(key: jax.Array, target: LatticeGaussian, num_particles: int) -> Estimate:
    """Estimates `target.log_mass()` in any dimension, with a standard error.

    The error is infinite where a few particles carry the whole estimate, or all follow one path
    that the bound cannot confirm. Then use more particles or a better-reduced basis.

    >>> target = lgs.LatticeGaussian(lgs.named_lattice("E8"), sigma=0.4)
    >>> estimate = lgs.estimate_log_mass(jax.random.key(0), target, 10_000)
    >>> bool(abs(estimate.value - target.log_mass()) < 5 * estimate.standard_error)
    True
    """
    num_particles = checks.count(num_particles, "num_particles", minimum=2 * _ISLANDS)
    form = Form.of(target)
    checks.require_memory(
        2 * num_particles * target.lattice.dimension, "the particles", "use fewer"
    )
    planned = plan_envelope(prepare(form, may_reduce=True))
    estimate = log_mean_weight(key_words(key), planned.envelope, num_particles)
    value = estimate.value + as_real(planned.log_total) + form.log_outside_factor()
    rounding = jnp.finfo(value.dtype).eps * jnp.abs(value)
    return _without_derivative(Estimate(value, estimate.standard_error + rounding))


def _resample(log_weights: jax.Array, uniforms: jax.Array) -> jax.Array:
    """Systematic resampling within each island, as indices into all the particles."""
    size = log_weights.shape[1]
    cumulative = jnp.cumsum(jax.nn.softmax(log_weights, axis=1), axis=1)
    marks = (jnp.arange(size, dtype=uniforms.dtype)[None] + uniforms[:, None]) / size
    chosen = jax.vmap(jnp.searchsorted)(cumulative, marks * cumulative[:, -1:])
    starts = size * jnp.arange(_ISLANDS, dtype=chosen.dtype)
    return (jnp.minimum(chosen, size - 1) + starts[:, None]).ravel()


def _effective_size(log_weights: jax.Array) -> jax.Array:
    return 1 / (jax.nn.softmax(log_weights, axis=-1) ** 2).sum(axis=-1)


@compiled("num_particles")
def log_mean_weight(words: jax.Array, envelope: Envelope, num_particles: int) -> Estimate:
    """The logarithm of the mean weight of the envelope's draws."""
    plan, size = envelope.plan, num_particles // _ISLANDS
    n, count = plan.dimension, size * _ISLANDS
    stream = Stream.from_words(words).at_lanes(jnp.arange(count))
    prefix = jnp.broadcast_to(envelope.prefix(stream), (n, count))
    is_still = jnp.isinf(envelope.free_prefix[:, 0])
    Carry = tuple[_Particles, jax.Array]

    def log_means(log_weights: jax.Array) -> jax.Array:
        return jax.nn.logsumexp(log_weights, axis=1) - math.log(size)

    def visit(carry: Carry, level: jax.Array) -> tuple[Carry, None]:
        particles, log_weights = carry
        coupling = jax.tree.map(lambda matrix: matrix[level, :n], plan.coupling)
        nearest, fraction, _ = split_centers(coupling, plan.offset[level], particles.steps.T)
        particles = particles._replace(nearest=nearest, fraction=fraction)
        # A level's weight depends on its centre alone, so resampling can come before its draw.
        gain = log_level_mass(plan.widths[level], fraction) - log_peak_mass(plan.widths[level])
        is_weighted = (level < particles.free_levels) & ~is_still[level]
        log_weights += jnp.where(is_weighted, gain, 0).reshape(_ISLANDS, size)

        def resample(carry: Carry) -> Carry:
            islands = stream.at_lanes(jnp.arange(_ISLANDS))
            chosen = _resample(carry[1], jnp.abs(islands.signed_uniform(Purpose.ACCEPT, level)))
            evened = jnp.broadcast_to(log_means(carry[1])[:, None], carry[1].shape)
            return jax.tree.map(lambda leaf: leaf[chosen], carry[0]), evened

        particles, log_weights = jax.lax.while_loop(
            lambda carry: _effective_size(carry[1]).mean() < size / 2,
            resample,
            (particles, log_weights),
        )
        draw = draw_level(
            plan.table[level],
            particles.fraction,
            stream.signed_uniform(Purpose.LEVEL, level),
            lambda: stream.coarse_uniform(level),
        )
        is_free = level < particles.free_levels
        step = jnp.where(is_free, particles.nearest + draw.step, particles.steps[:, level])
        return (particles._replace(steps=particles.steps.at[:, level].set(step)), log_weights), None

    zeros = jnp.zeros(count)
    is_fixed = jnp.isfinite(prefix)
    start = _Particles(jnp.where(is_fixed, prefix, 0).T, (~is_fixed).sum(axis=0), zeros, zeros)
    (_, log_weights), _ = jax.lax.scan(
        visit, (start, zeros.reshape(_ISLANDS, size)), jnp.arange(n), reverse=True
    )

    islands = log_means(log_weights)
    value = jax.nn.logsumexp(islands) - math.log(_ISLANDS)
    spread = jnp.exp(islands - value).std(ddof=1)
    # A branch rarer than one particle in all can go unseen, which the second term allows for.
    error = jnp.hypot(spread / math.sqrt(_ISLANDS), 1 / count)
    is_one_path = (spread < 1e-3) & (value < -math.log(count))
    is_lopsided = _effective_size(islands) < _ISLANDS / 8
    error = jnp.where(is_one_path | is_lopsided, jnp.inf, error)
    return nan_unless(plan.is_valid, Estimate(value, error))
