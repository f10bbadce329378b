"""Klein's sweep from the last level to the first, for many lanes at once.

Lanes lie on the last axis, so every operation is a long vector. A level's centre is its
offset less Σ μᵢⱼxⱼ. The terms from earlier panels and blocks come from matrix products, and
only those within a block are summed level by level.

One level step has two schedules. A CPU loops over a block's levels, and branches on each one's
width. A GPU has them unrolled with no branch, so that a block fuses into a few kernels.

A long vector far from the centre adds a huge common term to every squared distance, which would
swamp the differences. So a level may keep its *reference*, the fraction that Babai's point meets
there, apart from the rest of its centre, and measure from it.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlgs.core.arrays import ceil_divide, matmul
from jaxlgs.core.devices import on_cpu
from jaxlgs.core.streams import Purpose, Stream
from jaxlgs.integers.inversion import Noise, draw_level, draw_with_noise, level_noise, precision_of
from jaxlgs.integers.normalizer import log_mass_over_nearest, log_peak_mass
from jaxlgs.klein.plan import KleinPlan
from jaxlgs.prepare.plan import Coupling, padded_table

_UNROLLED_LEVELS = 12  # from 14 on, XLA stops fusing a run into one kernel


class Sweep(NamedTuple):
    """Klein draws, a column each. The compiler drops whichever fields a caller leaves unused."""

    steps: jax.Array  # coefficients less the anchor, as floats
    deviations: jax.Array  # each step less its level's centre
    log_weight: jax.Array  # log ∏ ρ(Z) at the centres met over that at 0, less any common term


class Span(NamedTuple):
    """A run of consecutive levels, with the effect of all later levels folded into `base`."""

    first: Any
    coupling: Coupling
    table: Any  # a row of constants for each level
    base: jax.Array
    reference: jax.Array | None
    prefix: jax.Array | None

    def part(self, start: jax.Array, size: int) -> "Span":
        rows = functools.partial(_slice, start=start, size=size)
        square = jax.tree.map(lambda matrix: rows(rows(matrix), axis=1), self.coupling)
        return Span(self.first + start, square, *jax.tree.map(rows, self[2:]))


def _slice(array: jax.Array, start: Any, size: int, axis: int = 0) -> jax.Array:
    return lax.dynamic_slice_in_dim(array, start, size, axis, allow_negative_indices=False)


def _row(array: jax.Array, index: Any) -> jax.Array:
    return _slice(array, index, 1)[0]


def _place(array: jax.Array, rows: jax.Array, start: Any) -> jax.Array:
    return lax.dynamic_update_slice_in_dim(array, rows, start, 0, allow_negative_indices=False)


class Centers(NamedTuple):
    nearest: jax.Array
    fraction: jax.Array  # in [−½, ½]
    drift: jax.Array  # the fraction less the reference, accurate however small


def split_centers(
    coupling: Coupling, base: jax.Array, steps: jax.Array, reference: jax.Array | None = None
) -> Centers:
    """`reference + base − coupling @ steps`, as an integer and a fraction."""
    return _centers(_pulls(coupling, steps), base, reference)


def _pulls(coupling: Coupling, steps: jax.Array, product: Any = matmul) -> Coupling:
    return jax.tree.map(lambda part: product(part, steps.astype(part.dtype)), coupling)


def _centers(pulls: Coupling, base: jax.Array, reference: jax.Array | None) -> Centers:
    rest, whole = base - pulls.plain, None
    if pulls.wrapped is not None:
        precise = base - pulls.wrapped.astype(rest.dtype) * 2.0**-32 - pulls.rest
        rest, whole = precise, jnp.round(rest - precise)
    centers = rest if reference is None else rest + reference
    nearest = jnp.round(centers)
    return Centers(nearest if whole is None else whole + nearest, centers - nearest, rest - nearest)


def excess_square(value: jax.Array, reference: jax.Array | None) -> jax.Array:
    """(value + reference)² − reference², without forming either square."""
    return value * (value if reference is None else value + 2 * reference)


def _empty(size: int, log_weight: jax.Array) -> Sweep:
    zeros = jnp.zeros((size, len(log_weight)), log_weight.dtype)
    return Sweep(zeros, zeros, log_weight)


def _join(whole: Sweep, part: Sweep, start: jax.Array) -> Sweep:
    steps = _place(whole.steps, part.steps, start)
    return Sweep(steps, _place(whole.deviations, part.deviations, start), part.log_weight)


@functools.partial(jax.jit, inline=True)  # traced once, however often it is unrolled
def _level_step(
    level: Span, pulls: Coupling, randomness: Noise | tuple[jax.Array, Stream]
) -> tuple[Sweep, jax.Array]:
    """One level's draw. The second result is a factor of its weight, kept out of the logarithm."""
    number, _, row, base, reference, prefix = level
    nearest, fraction, drift = _centers(pulls, base, reference)
    if isinstance(randomness, Noise):
        step, mass = draw_with_noise(row, fraction, randomness)
    else:
        uniform, stream = randomness
        step, mass = draw_level(row, fraction, uniform, lambda: stream.coarse_uniform(number))
    log_factor = -precision_of(row) * excess_square(drift, reference)
    if prefix is not None:
        is_free = jnp.isnan(prefix)
        step = jnp.where(jnp.isfinite(prefix), prefix - nearest, step)
        log_factor, mass = jnp.where(is_free, log_factor, 0), jnp.where(is_free, mass, 1)
    return Sweep((nearest + step)[None], (step - drift)[None], log_factor), mass


def sweep_block(span: Span, stream: Stream, log_weight: jax.Array) -> Sweep:
    return (_looped if on_cpu() else _unrolled)(span, stream, log_weight)


def _uniform_pairs(span: Span, stream: Stream) -> jax.Array:
    pairs = span.first // 2 + jnp.arange(len(span.table) // 2, dtype=jnp.int32)
    return jax.vmap(functools.partial(stream.signed_uniform_pair, Purpose.LEVEL))(pairs)


def scan_levels(span: Span, lanes: int, draw: Callable[..., Any], carry: Any) -> tuple[Any, ...]:
    """The steps, the deviations and the last carry, from the last level to the first.

    `draw(level, pulls, carry)` gives a level's steps and deviations, as rows, and a new carry.
    """
    size = len(span.base)

    def visit(count: jax.Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        steps, deviations, carry = state
        index = size - 1 - count
        level = Span(span.first + index, *jax.tree.map(lambda a: _row(a, index), span[1:]))
        step, deviation, carry = draw(level, _pulls(level.coupling, steps), carry)
        return _place(steps, step, index), _place(deviations, deviation, index), carry

    zeros = jnp.zeros((size, lanes), span.base.dtype)
    return lax.fori_loop(np.int32(0), np.int32(size), visit, (zeros, zeros, carry))


def _looped(span: Span, stream: Stream, log_weight: jax.Array) -> Sweep:
    uniforms = _uniform_pairs(span, stream)

    def draw(level: Span, pulls: Coupling, carry: tuple[jax.Array, ...]) -> tuple[Any, ...]:
        index = level.first - span.first
        pair = _row(uniforms, index >> 1)
        drawn, mass = _level_step(
            level, pulls, (jnp.where(index & 1, pair.imag, pair.real), stream)
        )
        total = carry[0] + drawn.log_weight
        if len(span.base) > 32:  # or else one logarithm serves the block, as nothing can overflow
            total, mass = total + jnp.log(mass), jnp.ones_like(mass)
        return drawn.steps, drawn.deviations, (total, carry[1] * mass)

    start = log_weight, jnp.ones_like(log_weight)
    steps, deviations, (total, masses) = scan_levels(span, len(log_weight), draw, start)
    return Sweep(steps, deviations, total + jnp.log(masses))


def _unrolled(span: Span, stream: Stream, log_weight: jax.Array) -> Sweep:
    size = len(span.table)
    num_runs = ceil_divide(size, _UNROLLED_LEVELS)
    length = 2 * ceil_divide(size, 2 * num_runs)
    extra = num_runs * length - size
    span = Span(
        span.first,
        jax.tree.map(lambda matrix: jnp.pad(matrix, (0, extra)), span.coupling),
        jnp.concatenate([span.table, padded_table(jnp.zeros(0), extra)]),
        *jax.tree.map(lambda columns: jnp.pad(columns, ((0, extra), (0, 0))), span[3:]),
    )

    pairs, numbers = _uniform_pairs(span, stream), jnp.arange(size + extra, dtype=jnp.int32)
    uniforms = jnp.stack([pairs.real, pairs.imag], axis=1).reshape(size + extra, -1)
    seconds = jax.vmap(stream.coarse_uniform)(span.first + numbers)
    noise = lax.optimization_barrier(level_noise(span.table[:, None], uniforms, seconds))

    def visit(count: Any, done: Sweep) -> Sweep:
        start = (num_runs - 1 - count) * length
        run = span.part(start, length)
        rows, noises = jax.tree.map(lambda a: _slice(a, start, length), (span.coupling, noise))
        earlier = _pulls(rows, done.steps)
        drawn: dict[int, Sweep] = {}
        total, masses = done.log_weight, jnp.ones_like(log_weight)
        for index in reversed(range(length)):
            own, pulls, given = jax.tree.map(operator.itemgetter(index), (run[1:], earlier, noises))
            level = Span(run.first + index, *own)
            for later, each in drawn.items():
                entry = jax.tree.map(operator.itemgetter(later), level.coupling)
                pulls = jax.tree.map(jnp.add, pulls, _pulls(entry, each.steps[0], jnp.multiply))
            drawn[index], mass = _level_step(level, pulls, given)
            total, masses = total + drawn[index].log_weight, masses * mass
        steps, deviations = (jnp.concatenate([drawn[i][k] for i in range(length)]) for k in (0, 1))
        return _join(done, Sweep(steps, deviations, total + jnp.log(masses)), start)

    done = _empty(size + extra, log_weight)
    done = lax.fori_loop(np.int32(0), np.int32(num_runs), visit, done, unroll=num_runs == 1)
    return Sweep(done.steps[:size], done.deviations[:size], done.log_weight)


def _sweep_parts(
    span: Span, stream: Stream, log_weight: jax.Array, part_sizes: tuple[int, ...]
) -> Sweep:
    """Sweeps the span in parts of the first size, each of them in parts of the next, and so on."""
    if not part_sizes:
        return sweep_block(span, stream, log_weight)
    size, part_size = len(span.table), part_sizes[0]

    def visit(count: jax.Array, done: Sweep) -> Sweep:
        start = size - (count + 1) * part_size
        part, rows = span.part(start, part_size), _slice(span.coupling.plain, start, part_size)

        # Only finished parts are multiplied, which skips the zero half of the matrix.
        def subtract(other: jax.Array, base: jax.Array) -> jax.Array:
            column = size - (other + 1) * part_size
            steps = _slice(done.steps, column, part_size)
            return base - matmul(_slice(rows, column, part_size, axis=1), steps)

        base = jnp.broadcast_to(part.base, (part_size, len(log_weight)))
        if on_cpu():
            part = part._replace(base=lax.fori_loop(jnp.int32(0), count, subtract, base))
        else:  # where the host would wait for a loop of unknown length
            part = part._replace(base=base - matmul(rows, done.steps))
        return _join(done, _sweep_parts(part, stream, done.log_weight, part_sizes[1:]), start)

    return lax.fori_loop(np.int32(0), np.int32(size // part_size), visit, _empty(size, log_weight))


def _pad_levels(plan: KleinPlan, columns: jax.Array) -> jax.Array:
    chex.assert_shape(columns, (plan.dimension, None))
    return jnp.pad(columns, ((0, len(plan.offset) - plan.dimension), (0, 0)))


def sweep_from(
    plan: KleinPlan,
    stream: Stream,
    base: jax.Array,
    reference: jax.Array | None = None,
    prefix: jax.Array | None = None,
) -> Sweep:
    """`sweep` round the offsets `base + reference`, with deviations that leave the latter out."""
    columns = jax.tree.map(functools.partial(_pad_levels, plan), (base, reference, prefix))
    span = Span(jnp.int32(0), plan.coupling, plan.table, *columns)
    log_weight = jnp.zeros(stream.lane.shape, base.dtype)
    done = _sweep_parts(span, stream, log_weight, plan.blocking.part_sizes())
    return Sweep(done.steps[: plan.dimension], done.deviations[: plan.dimension], done.log_weight)


def retrace_from(plan: KleinPlan, steps: jax.Array, base: jax.Array, reference: jax.Array) -> Sweep:
    """The `sweep_from` that would have drawn `steps`."""
    padded = (_pad_levels(plan, columns) for columns in (base, steps, reference))
    centers = split_centers(plan.coupling, *padded)
    nearest, fraction, drift = (part[: plan.dimension] for part in centers)
    widths = plan.widths[:, None]
    log_factors = log_mass_over_nearest(widths, fraction) - log_peak_mass(widths)
    log_factors -= excess_square(drift, reference) / (2 * widths**2)
    return Sweep(steps, (steps - nearest) - drift, log_factors.sum(axis=0))


def log_terms(plan: KleinPlan, drawn: Sweep) -> jax.Array:
    """Each point's own term of the mean weight, for a sweep from `plan.split_offset()`."""
    squares = excess_square(drawn.deviations, -plan.split_offset()[1])
    return -matmul(plan.widths**-2, squares) / 2 - log_peak_mass(plan.widths).sum()


def sweep(
    plan: KleinPlan,
    stream: Stream,
    offsets: jax.Array | None = None,
    prefix: jax.Array | None = None,
) -> Sweep:
    """A Klein draw for each lane of `stream`.

    `offsets`, of shape (n, lanes) or (n, 1), replaces the plan's centre, and then the weight keeps
    its common term. Where `prefix`, of either shape, is not NaN, that level leaves the weight
    alone, and a finite entry fixes the step.
    """
    if offsets is not None:
        return sweep_from(plan, stream, offsets, prefix=prefix)
    base, reference = plan.split_offset()
    drawn = sweep_from(plan, stream, base, reference, prefix)
    return drawn._replace(deviations=drawn.deviations - reference)


def retrace(plan: KleinPlan, steps: jax.Array) -> Sweep:
    """The sweep that would have drawn `steps`, of shape (n, lanes)."""
    base, reference = plan.split_offset()
    drawn = retrace_from(plan, steps, base, reference)
    return drawn._replace(deviations=drawn.deviations - reference)
