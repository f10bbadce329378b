"""Multiple-try Metropolis–Klein."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxlgs.core import checks
from jaxlgs.core.pytrees import pytree, static_field
from jaxlgs.core.streams import Purpose, Stream
from jaxlgs.distribution import LatticeGaussian
from jaxlgs.klein.plan import plan_klein
from jaxlgs.samplers.chain import Chain, Info
from jaxlgs.samplers.mhk import IndependentChain, WeightedState


@pytree
class MultipleTryChain(IndependentChain):
    num_trials: int = static_field(default=1)

    @property
    def _sweeps_per_move(self) -> int:
        return self.num_trials

    def _propose(self, stream: Stream) -> Any:
        shape = (self.num_trials, stream.lane.size)
        trials = stream.children(0, self.num_trials)
        positions, log_weights = self._draw(trials)
        positions, log_weights = positions.reshape(-1, *shape), log_weights.reshape(shape)

        # The smallest of independent exponentials over the weights falls in proportion to them.
        uniforms = jnp.abs(trials.signed_uniform(Purpose.CHOICE)).reshape(shape)
        choice = jnp.argmax(log_weights - jnp.log(-jnp.log1p(-uniforms)), axis=0)
        is_chosen = jnp.arange(self.num_trials, dtype=choice.dtype)[:, None] == choice[None, :]
        candidate = WeightedState(
            jnp.take_along_axis(positions, choice[None, None, :], axis=1)[:, 0],
            jnp.take_along_axis(log_weights, choice[None, :], axis=0)[0],
        )
        log_others = jax.nn.logsumexp(jnp.where(is_chosen, -jnp.inf, log_weights), axis=0)
        return candidate, log_others, stream.log_uniform(Purpose.ACCEPT)

    def _advance(self, state: WeightedState, proposal: Any) -> tuple[WeightedState, Info]:
        candidate, log_others, log_uniform = proposal
        forward = jnp.logaddexp(log_others, candidate.log_weight)
        backward = jnp.logaddexp(log_others, state.log_weight)
        return self._metropolis(state, candidate, forward - backward, log_uniform)


def mtmk(target: LatticeGaussian, num_trials: int) -> Chain:
    """Multiple-try MHK, which fills a wide device even when chains are few.

    Each move draws `num_trials` Klein candidates, picks y among them in proportion to its weight
    w, and accepts with probability min(1, W / (W − w(y) + w(x))), where W sums their weights.

    >>> algorithm = lgs.mtmk(lgs.LatticeGaussian(lgs.named_lattice("D4"), sigma=0.4), 16)
    >>> lgs.run_chains(jax.random.key(0), algorithm, num_chains=2, num_draws=5).positions.shape
    (2, 5, 4)
    """
    plan, num_trials = plan_klein(target), checks.count(num_trials, "num_trials")
    checks.require_memory(4 * num_trials * plan.dimension, "the trials", "lower num_trials")
    return MultipleTryChain(plan, None, (target, None), num_trials)
