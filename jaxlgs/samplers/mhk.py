"""Independent Metropolis–Hastings–Klein."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxlgs.core import checks
from jaxlgs.core.arrays import as_real, matmul
from jaxlgs.core.errors import Remedy
from jaxlgs.core.pytrees import host_field, pytree
from jaxlgs.core.streams import Purpose, Stream
from jaxlgs.core.tracing import require
from jaxlgs.distribution import Form, LatticeGaussian
from jaxlgs.klein.kernel import Sweep, excess_square, retrace_from, sweep_from
from jaxlgs.klein.plan import KleinPlan, plan_klein
from jaxlgs.prepare.problem import prepare
from jaxlgs.samplers.chain import Chain, Info


class WeightedState(NamedTuple):
    position: jax.Array
    log_weight: jax.Array  # log(target / proposal), up to a constant


@pytree
class IndependentChain(Chain):
    _plan: KleinPlan
    _excess: jax.Array | None  # (σ̄² / σ² − 1) / 2, or None where σ̄ = σ
    _origin: tuple[LatticeGaussian, Any] | None = host_field()  # the target and σ̄, for δ

    def _weigh(self, drawn: Sweep) -> jax.Array:
        if self._excess is None:
            return drawn.log_weight
        squares = excess_square(drawn.deviations, -self._plan.split_offset()[1])
        return drawn.log_weight - self._excess * matmul(self._plan.widths**-2, squares)

    def _draw(self, stream: Stream) -> WeightedState:
        drawn = sweep_from(self._plan, stream, *self._plan.split_offset())
        return WeightedState(self._positions_at(drawn.steps), self._weigh(drawn))

    def _start(self, positions: jax.Array) -> WeightedState:
        drawn = retrace_from(self._plan, self._steps_to(positions), *self._plan.split_offset())
        return WeightedState(positions, self._weigh(drawn))

    def _propose(self, stream: Stream) -> Any:
        return self._draw(stream), stream.log_uniform(Purpose.ACCEPT)

    def _advance(self, state: WeightedState, proposal: Any) -> tuple[WeightedState, Info]:
        candidate, log_uniform = proposal
        return self._metropolis(
            state, candidate, candidate.log_weight - state.log_weight, log_uniform
        )


def mhk(target: LatticeGaussian, proposal_sigma: Any = None) -> Chain:
    """Independent Metropolis–Hastings–Klein (Algorithm 2 of Wang and Ling).

    Each move proposes a fresh Klein draw y and accepts it with probability min(1, w(y) / w(x)),
    where w is the target over Klein's law. After t moves, from any start, the total variation
    is at most (1 − δ)ᵗ; see `log_delta`. `proposal_sigma` must be at least σ.

    >>> algorithm = lgs.mhk(lgs.LatticeGaussian(lgs.named_lattice("D4"), sigma=0.4))
    >>> state, info = algorithm.step(jax.random.key(0), algorithm.init([0, 0, 0, 0]))
    >>> state.position.shape
    (4,)
    """
    if proposal_sigma is None:
        return IndependentChain(plan_klein(target), None, (target, None))
    proposal_sigma = checks.positive_scalar(proposal_sigma, "proposal_sigma")
    form = Form.of(target)
    plan, sigma = prepare(form).at_sigma(proposal_sigma).anchored_plan(), form.sigma
    # Equal widths may differ by a rounding to float32.
    is_wide_enough = require(
        (proposal_sigma >= sigma * (1 - 1e-6)) & (sigma > 0),
        lambda: (
            f"a proposal of width {proposal_sigma:g} is narrower than sigma = {sigma:g}: the "
            "target over it is unbounded, so the chain is not uniformly ergodic and sticks"
        ),
        Remedy("use proposal_sigma ≥ sigma", "use --proposal-sigma ≥ sigma"),
        Remedy("smk", "--method smk"),
    )
    excess = jax.lax.stop_gradient(as_real(((proposal_sigma / sigma) ** 2 - 1) / 2))
    plan = plan._replace(is_valid=plan.is_valid & is_wide_enough & jnp.isfinite(excess))
    return IndependentChain(plan, excess, (target, proposal_sigma))
