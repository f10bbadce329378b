"""Particle independent Metropolis–Hastings–Klein."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxlgs.core import checks
from jaxlgs.core.memory import require_memory
from jaxlgs.core.pytrees import host_field, pytree, static_field
from jaxlgs.core.streams import Purpose, Stream
from jaxlgs.distribution import LatticeGaussian
from jaxlgs.klein.kernel import log_terms, retrace_from
from jaxlgs.klein.plan import KleinPlan, plan_klein
from jaxlgs.particles.sweep import Course, choose
from jaxlgs.samplers.chain import Chain, Info


class ParticleState(NamedTuple):
    position: jax.Array
    log_weight: jax.Array  # the position's own, which tells a stored state's target
    log_estimate: jax.Array  # of the mass, up to a constant, by the sweep that proposed it


@pytree
class ParticleChain(Chain):
    _plan: KleinPlan
    _course: Course
    num_particles: int = static_field()
    _target: LatticeGaussian | None = host_field()
    _history_fields: ClassVar[tuple[str, ...]] = ("log_estimate",)

    @property
    def _sweeps_per_move(self) -> int:
        return self.num_particles

    def _start(self, positions: jax.Array) -> ParticleState:
        plan = self._plan
        drawn = retrace_from(plan, self._steps_to(positions), *plan.split_offset())
        # The start's own term is all the mass that is known. Its weight would be the right
        # estimate for one particle, but for more it can be so large that the chain never leaves.
        known = drawn.log_weight if self.num_particles == 1 else log_terms(plan, drawn)
        return ParticleState(positions, drawn.log_weight, known)

    def _propose(self, stream: Stream) -> Any:
        swarm = self._course.run(stream, self.num_particles)
        mark = jnp.abs(stream.signed_uniform(Purpose.CHOICE))
        index = choose(swarm.log_weights, mark), jnp.arange(len(mark))
        candidate = ParticleState(
            self._positions_at(swarm.steps[index].T),
            swarm.path_weights[index],
            swarm.log_estimates(),
        )
        return candidate, stream.log_uniform(Purpose.ACCEPT)

    def _advance(self, state: ParticleState, proposal: Any) -> tuple[ParticleState, Info]:
        candidate, log_uniform = proposal
        log_ratio = candidate.log_estimate - state.log_estimate
        return self._metropolis(state, candidate, log_ratio, log_uniform)


def particle_mhk(target: LatticeGaussian, num_particles: int, *, lookahead: bool = True) -> Chain:
    """MHK whose proposal is a sweep of particles, for widths at which 1/δ is out of reach.

    Each move takes `num_particles` down Klein's levels, resampling as their weights spread. That
    gives an unbiased estimate Z′ of the mass and one particle chosen by weight, which is accepted
    with probability min(1, Z′ / Z), where Z is the state's estimate (Andrieu, Doucet and
    Holenstein, 2010). The target is invariant for any number of particles, and one is MHK.

    A start has no estimate, so it takes its own term of the mass, and the first move nearly
    always leaves it: burn in even from exact draws. `assess_particles` suggests for how long.

    >>> algorithm = lgs.particle_mhk(lgs.LatticeGaussian(lgs.named_lattice("E8"), sigma=0.4), 16)
    >>> lgs.run_chains(jax.random.key(0), algorithm, num_chains=2, num_draws=5).positions.shape
    (2, 5, 8)
    """
    plan, num_particles = plan_klein(target), checks.count(num_particles, "num_particles")
    require_memory(4 * num_particles * plan.dimension, "the particles", "use fewer particles")
    return ParticleChain(plan, Course.of(plan, bool(lookahead)), num_particles, target)
