"""Klein's sweep from the last level to the first, for many lanes at once.

Lanes lie on the last axis, so every operation is a long vector. A level's centre is its
offset less Σ μᵢⱼxⱼ. The terms from earlier panels and blocks come from matrix products, and
only those within a block are summed level by level.

A long vector far from the centre adds a huge common term to every squared distance, which would
swamp the differences. So a level may keep its *reference*, the fraction that Babai's point meets
there, apart from the rest of its centre, and measure from it.
"""

import functools
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import lax

from jaxlgs.core.arrays import matmul
from jaxlgs.core.streams import Purpose, Stream
from jaxlgs.integers.inversion import draw_level, precision_of
from jaxlgs.integers.normalizer import log_mass_over_nearest, log_peak_mass
from jaxlgs.klein.plan import KleinPlan
from jaxlgs.prepare.plan import Coupling


class Sweep(NamedTuple):
    """Klein draws, a column each. The compiler drops whichever fields a caller leaves unused."""

    steps: jax.Array  # coefficients less the anchor, as floats
    deviations: jax.Array  # each step less its level's centre
    log_weight: jax.Array  # log ∏ ρ(Z) at the centres met over that at 0, less any common term


class Span(NamedTuple):
    """A run of consecutive levels, with the effect of all later levels folded into `base`."""

    first: Any
    coupling: Coupling
    table: jax.Array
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
    rest, whole = base - matmul(coupling.plain, steps), None
    if coupling.wrapped is not None:
        wrapped = matmul(coupling.wrapped, steps.astype(jnp.int32)).astype(steps.dtype)
        precise = base - wrapped * 2.0**-32 - matmul(coupling.rest, steps)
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


def sweep_block(span: Span, stream: Stream, log_weight: jax.Array) -> Sweep:
    size = len(span.table)
    pairs = span.first // 2 + jnp.arange(size // 2, dtype=jnp.int32)
    uniforms = jax.vmap(functools.partial(stream.signed_uniform_pair, Purpose.LEVEL))(pairs)
    # Masses are multiplied, and one logarithm serves the block, unless the product could overflow.
    is_short = size <= 32

    def visit(count: jax.Array, carry: tuple[Sweep, jax.Array]) -> tuple[Sweep, jax.Array]:
        done, masses = carry
        level = size - 1 - count
        coupling, row, base, reference, prefix = jax.tree.map(lambda a: _row(a, level), span[1:])
        nearest, fraction, drift = split_centers(coupling, base, done.steps, reference)
        pair = _row(uniforms, level >> 1)
        step, mass = draw_level(
            row,
            fraction,
            jnp.where(level & 1, pair.imag, pair.real),
            lambda: stream.coarse_uniform(span.first + level),
        )
        log_factor = -precision_of(row) * excess_square(drift, reference)
        if not is_short:
            log_factor, mass = log_factor + jnp.log(mass), jnp.ones_like(mass)
        if prefix is not None:
            is_free = jnp.isnan(prefix)
            step = jnp.where(jnp.isfinite(prefix), prefix - nearest, step)
            log_factor, mass = jnp.where(is_free, log_factor, 0), jnp.where(is_free, mass, 1)
        drawn = Sweep((nearest + step)[None], (step - drift)[None], done.log_weight + log_factor)
        return _join(done, drawn, level), masses * mass

    start = _empty(size, log_weight), jnp.ones_like(log_weight)
    done, masses = lax.fori_loop(jnp.int32(0), jnp.int32(size), visit, start)
    return done._replace(log_weight=done.log_weight + jnp.log(masses))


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
        part = part._replace(base=lax.fori_loop(jnp.int32(0), count, subtract, base))
        return _join(done, _sweep_parts(part, stream, done.log_weight, part_sizes[1:]), start)

    return lax.fori_loop(
        jnp.int32(0), jnp.int32(size // part_size), visit, _empty(size, log_weight)
    )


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
    done = _sweep_parts(span, stream, log_weight, plan.blocking.part_sizes)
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
