"""Groups of particles go down Klein's levels a block at a time, and are resampled on the way."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core.arrays import AnyArray, ceil_divide, matmul, namespace, real_dtype
from jaxlgs.core.pytrees import pytree, static_field
from jaxlgs.core.streams import Purpose, Stream
from jaxlgs.core.tracing import is_traced
from jaxlgs.integers.inversion import NARROWEST, tabulate
from jaxlgs.integers.normalizer import log_peak_mass
from jaxlgs.klein.kernel import Span, sweep_block
from jaxlgs.particles.lookahead import Lookahead, reduced_dual
from jaxlgs.prepare.plan import KleinPlan, is_far
from jaxlgs.prepare.problem import Problem

LONGEST_BLOCK = 32
_FEWEST_BLOCKS = 8


class Swarm(NamedTuple):
    """Particles, with the axes (particle, group). A group's mean weight is unbiased for Klein's."""

    steps: jax.Array  # with the levels on a third axis
    log_weights: jax.Array
    path_weights: jax.Array  # each path's own log weight, as `Sweep.log_weight` has it

    def log_estimates(self) -> jax.Array:
        return jax.nn.logsumexp(self.log_weights, axis=0) - math.log(len(self.log_weights))


@pytree
class Course:
    """A `KleinPlan` in blocks, between which the particles are resampled."""

    levels: Span
    between_blocks: jax.Array  # the coupling, less what `levels` applies within a block
    lookahead: Lookahead | None
    dimension: int = static_field()
    block_size: int = static_field()

    @classmethod
    def of(cls, plan: KleinPlan, lookahead: bool) -> "Course":
        if is_traced(plan):
            return _course(plan, lookahead)
        with jax.core.eval_context():  # once, and not in each run of a caller's program
            return _course(plan, lookahead)

    @classmethod
    def at(cls, plan: KleinPlan, dual: jax.Array | None) -> "Course":
        """At `plan.widths`, whatever its table says, and with lookahead if `dual` is given."""
        n = plan.dimension
        num_blocks = max(ceil_divide(n, LONGEST_BLOCK), min(ceil_divide(n, 2), _FEWEST_BLOCKS))
        if plan.coupling.wrapped is not None:  # its fixed-point sums cannot be cut in parts
            num_blocks = 1
        width = 2 * ceil_divide(n, 2 * num_blocks)
        total = width * ceil_divide(n, width)
        coupling, dual = jax.tree.map(
            lambda matrix: jnp.pad(matrix[:n, :n], (0, total - n)), (plan.coupling, dual)
        )
        base, reference = (jnp.pad(a, ((0, total - n), (0, 0))) for a in plan.split_offset())
        widths = jnp.pad(plan.widths, (0, total - n), constant_values=NARROWEST)
        levels = Span(jnp.int32(0), coupling, tabulate(widths), base, reference, None)
        blocks = jnp.arange(total) // width
        between_blocks = jnp.where(blocks[:, None] < blocks[None], coupling.plain, 0)
        lookahead = None if dual is None or total == width else Lookahead.of(dual, widths, width)
        return cls(levels, between_blocks, lookahead, n, width)

    def run(self, groups: Stream, size: int) -> Swarm:
        """A group of `size` particles for each lane of `groups`."""
        stream, width, lookahead = groups.children(0, size), self.block_size, self.lookahead
        total, shape = len(self.levels.table), (size, groups.lane.size)
        num_blocks, reference = total // width, jnp.asarray(self.levels.reference)

        def cut(matrix: jax.Array, start: jax.Array, axis: int) -> jax.Array:
            return jax.lax.dynamic_slice_in_dim(matrix, start, width, axis)

        # A particle is a row, so that resampling copies whole rows. It holds the steps of the
        # levels drawn, and the lookahead's phases of the others.
        def visit(count: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            rows, log_weights, path_weights = carry
            block = num_blocks - 1 - count
            if size > 1 and num_blocks > 1:
                foreseen = (
                    0 * log_weights if lookahead is None else lookahead.log_factor(block, rows)
                )
                uniforms = jnp.abs(groups.signed_uniform(Purpose.CHOICE, count + 1))
                parents, evened = _resample((log_weights + foreseen).reshape(shape), uniforms)
                rows, path_weights, foreseen = (a[parents] for a in (rows, path_weights, foreseen))
                log_weights = evened - foreseen
            start = block * width
            span = self.levels.part(start, width)
            pulls = matmul(cut(self.between_blocks, start, 0), rows.T)
            drawn = sweep_block(span._replace(base=span.base - pulls), stream, 0 * log_weights)
            if lookahead is not None:
                effect = cut(lookahead.dual, start, 1)
                rows = rows + matmul((drawn.deviations - cut(reference, start, 0)).T, effect.T)
            rows = jax.lax.dynamic_update_slice_in_dim(rows, drawn.steps.T, start, 1)
            return rows, log_weights + drawn.log_weight, path_weights + drawn.log_weight

        zeros, rows = jnp.zeros(stream.lane.shape), jnp.zeros((stream.lane.size, total))
        if lookahead is not None:
            rows += matmul(lookahead.dual, self.levels.base + reference).T
        bounds = np.int32(0), np.int32(num_blocks)
        rows, log_weights, path_weights = jax.lax.fori_loop(*bounds, visit, (rows, zeros, zeros))
        steps = rows[:, : self.dimension].reshape(*shape, -1)
        return Swarm(steps, log_weights.reshape(shape), path_weights.reshape(shape))


@functools.partial(jax.jit, static_argnums=1)
def _course(plan: KleinPlan, lookahead: bool) -> Course:
    return Course.at(plan, reduced_dual(plan) if lookahead else None)


def log_weight_unit(problem: Problem) -> AnyArray:
    """The logarithm of the mass, over Babai's term, that a mean weight of one stands for."""
    widths, offset = problem.widths, problem.placement.offset
    # The plan decides in the device's floats which levels are far.
    rounded = (each.astype(real_dtype()) for each in (offset, widths))
    near = namespace(widths, offset).where(is_far(*rounded), 0, offset / widths)
    return (log_peak_mass(widths) + near**2 / 2).sum()


def effective_size(log_weights: jax.Array) -> jax.Array:
    return 1 / (jax.nn.softmax(log_weights, axis=0) ** 2).sum(axis=0)


def _shares(log_weights: jax.Array) -> jax.Array:
    cumulative = jnp.cumsum(jax.nn.softmax(log_weights, axis=0), axis=0)
    return cumulative / cumulative[-1:]


def choose(log_weights: jax.Array, uniforms: jax.Array) -> jax.Array:
    """A particle of each group, in proportion to its weight."""
    return (_shares(log_weights)[:-1] < uniforms[None]).sum(axis=0, dtype=jnp.int32)


def _resample(log_weights: jax.Array, uniforms: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Systematic resampling of the groups that need it: the parents' lanes, and their weights."""
    size, num_groups = log_weights.shape
    groups = jnp.arange(num_groups, dtype=jnp.int32)[None]
    # Slot j has the mark (j + u) / size, and its parent is the number of shares under that.
    ends = jnp.floor(size * _shares(log_weights)[:-1] - uniforms[None]).astype(jnp.int32) + 1
    passed = jnp.zeros(log_weights.shape, jnp.int32).at[ends, groups].add(1, mode="drop")
    is_due = effective_size(log_weights)[None] < size / 2
    own = jnp.arange(size, dtype=jnp.int32)[:, None]
    lanes = jnp.where(is_due, jnp.cumsum(passed, axis=0), own) * num_groups + groups
    log_means = jax.nn.logsumexp(log_weights, axis=0, keepdims=True) - math.log(size)
    return lanes.ravel(), jnp.where(is_due, log_means, log_weights).ravel()
