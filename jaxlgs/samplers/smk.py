"""Symmetric Metropolis–Klein."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxlgs.core import checks
from jaxlgs.core.arrays import matmul
from jaxlgs.core.devices import on_cpu
from jaxlgs.core.pytrees import pytree
from jaxlgs.core.streams import Purpose, Stream
from jaxlgs.distribution import Form, LatticeGaussian
from jaxlgs.klein.kernel import retrace, sweep
from jaxlgs.klein.plan import KleinPlan
from jaxlgs.prepare.problem import prepare
from jaxlgs.samplers.chain import Chain, Info, select_lanes

# Deviations are updated by addition, which saves a matrix product a move. Recomputing them this
# often keeps their rounding errors from piling up.
_REFRESH_MOVES = 64


class WalkState(NamedTuple):
    position: jax.Array
    deviations: jax.Array  # from the target's centre, along each level
    age: jax.Array  # moves since they were recomputed


class Jump(NamedTuple):
    steps: jax.Array
    deviations: jax.Array
    log_uniform: jax.Array


@pytree
class SymmetricChain(Chain):
    _plan: KleinPlan  # at the proposal's width
    _precisions: jax.Array  # 1 / 2σᵢ² of the target

    def _deviations(self, positions: jax.Array) -> jax.Array:
        return retrace(self._plan, self._steps_to(positions)).deviations

    def _start(self, positions: jax.Array) -> WalkState:
        ages = jnp.zeros(positions.shape[1], jnp.int32)
        return WalkState(positions, self._deviations(positions), ages)

    def _propose(self, stream: Stream) -> Jump:
        drawn = sweep(self._plan.centred(), stream)
        return Jump(drawn.steps, drawn.deviations, stream.log_uniform(Purpose.ACCEPT))

    def _advance(self, state: WalkState, proposal: Jump) -> tuple[WalkState, Info]:
        def refresh(state: WalkState) -> WalkState:
            # Without the barrier, the compiler hoists this work out of the loop and always does it.
            position, age = jax.lax.optimization_barrier((state.position, state.age))
            return select_lanes(age >= _REFRESH_MOVES, self._start(position), state)

        if on_cpu():  # a loop of at most one pass, as `cond` would copy the state on every move
            state = jax.lax.while_loop(
                lambda now: (now.age >= _REFRESH_MOVES).any(), refresh, state
            )
        else:  # one more product costs less than a wait for the host
            state = refresh(state)
        state = state._replace(age=state.age + 1)
        growth = proposal.deviations * (2 * state.deviations + proposal.deviations)
        candidate = WalkState(
            state.position + proposal.steps.astype(state.position.dtype),
            state.deviations + proposal.deviations,
            state.age,
        )
        log_ratio = -matmul(self._precisions, growth)
        return self._metropolis(state, candidate, log_ratio, proposal.log_uniform)


def smk(target: LatticeGaussian, proposal_sigma: Any = None) -> Chain:
    """Symmetric Metropolis–Klein (Algorithm 3 of Wang and Ling).

    Each move proposes a Klein draw y of width `proposal_sigma` (default σ) round the current
    point x, and accepts it with probability min(1, ρ(y) / ρ(x)). At small σ it proposes and
    accepts x itself, so watch `move_rate` rather than `acceptance_rate`.

    >>> algorithm = lgs.smk(lgs.LatticeGaussian(lgs.named_lattice("D4"), sigma=0.05))
    >>> run = lgs.run_chains(jax.random.key(0), algorithm, num_chains=1, num_draws=100)
    >>> float(run.acceptance_rate[0]), float(run.move_rate[0])
    (1.0, 0.0)
    """
    problem = prepare(Form.of(target))
    own_plan = plan = problem.anchored_plan()
    if proposal_sigma is not None:
        proposal_sigma = checks.positive_scalar(proposal_sigma, "proposal_sigma")
        plan = problem.at_sigma(proposal_sigma).anchored_plan()
    is_valid = plan.is_valid & own_plan.is_valid
    return SymmetricChain(plan._replace(is_valid=is_valid), 0.5 / own_plan.widths**2)
