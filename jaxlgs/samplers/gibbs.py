"""Gibbs sampling, one coefficient at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxlgs.core import checks
from jaxlgs.core.arrays import matmul, nan_unless
from jaxlgs.core.errors import FLOAT64, REDUCE, Refusal
from jaxlgs.core.pytrees import pytree
from jaxlgs.core.streams import Purpose, Stream
from jaxlgs.distribution import LatticeGaussian
from jaxlgs.integers.inversion import draw_level, tabulate
from jaxlgs.klein.kernel import split_centers
from jaxlgs.klein.plan import KleinPlan, plan_klein
from jaxlgs.prepare.plan import Coupling
from jaxlgs.samplers.chain import Chain, Info, lanes_differ, select_lanes


class GibbsState(NamedTuple):
    position: jax.Array


@pytree
class GibbsChain(Chain):
    """Given the others, step i has centre `_base[i] − _coupling[i] · steps` and width σ / ‖bᵢ‖."""

    _plan: KleinPlan
    _coupling: jax.Array
    _base: jax.Array
    _table: jax.Array

    def _start(self, positions: jax.Array) -> GibbsState:
        return GibbsState(positions)

    def _propose(self, stream: Stream) -> Stream:
        return Stream(*jnp.broadcast_arrays(*stream))

    def _advance(self, state: GibbsState, proposal: Stream) -> tuple[GibbsState, Info]:
        n = self._plan.dimension

        def update(count: jax.Array, steps: jax.Array) -> jax.Array:
            index = jnp.abs(n - 1 - count)
            coupling = Coupling(self._coupling[index])
            nearest, fraction, _ = split_centers(coupling, self._base[index], steps)
            draw = draw_level(
                self._table[index],
                fraction,
                proposal.signed_uniform(Purpose.LEVEL, count),
                lambda: proposal.coarse_uniform(count),
            )
            return steps.at[index].set(nearest + draw.step)

        steps = jax.lax.fori_loop(0, 2 * n - 1, update, self._steps_to(state.position))
        is_valid = self._plan.is_valid & ~checks.is_marked(state.position).any(axis=0)
        moved = select_lanes(is_valid, GibbsState(self._positions_at(steps)), state)
        has_moved = lanes_differ(moved.position, state.position)
        return moved, Info(is_valid, nan_unless(is_valid, jnp.ones_like(steps[0])), has_moved)


def gibbs(target: LatticeGaussian) -> Chain:
    """Gibbs sampling, the paper's point of comparison.

    A move redraws each coefficient given the others, from the last to the first and back, which
    keeps the chain reversible. It always accepts. On a skewed basis or at small σ it can barely
    move, and nothing predicts how long it needs.

    >>> algorithm = lgs.gibbs(lgs.LatticeGaussian(lgs.named_lattice("D4"), sigma=1.0))
    >>> lgs.run_chains(jax.random.key(0), algorithm, num_chains=2, num_draws=5).positions.shape
    (2, 5, 4)
    """
    plan = plan_klein(target)
    if plan.coupling.wrapped is not None:
        raise Refusal(
            "the basis is too skewed for Gibbs sampling in float32, and would barely mix",
            REDUCE,
            FLOAT64,
        )
    return _from_plan(plan)


@jax.jit
def _from_plan(plan: KleinPlan) -> GibbsChain:
    n = plan.dimension
    # Any common scale cancels, and this one keeps the squares in range.
    unit = jnp.exp(jnp.log(plan.widths).mean())
    norms = unit / plan.widths
    triangle = norms[:, None] * (plan.coupling.plain[:n, :n] + jnp.eye(n))
    gram = matmul(triangle.T, triangle)
    squared_lengths = jnp.diag(gram)
    coupling = jnp.where(jnp.eye(n, dtype=bool), 0, gram / squared_lengths[:, None])
    base = matmul(triangle.T, norms * plan.offset[:n]) / squared_lengths
    return GibbsChain(plan, coupling, base, tabulate(unit / jnp.sqrt(squared_lengths)))
