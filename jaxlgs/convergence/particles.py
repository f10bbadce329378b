"""How fast a particle chain converges, estimated from the spread of its sweeps.

The log estimate of a long sweep is close to normal, with a variance s² that falls as 1 / k. In
equilibrium a state's is then normal round s²/2, where 0 is the true mass, and one of z moves with
probability α(z) = Φ(−z/s − s/2) + e⁻ᶻ Φ(z/s − s/2). Two chains that share their proposals meet as
soon as the heavier one moves, so the total variation after t moves is about the mean of (1 − α)ᵗ.
A needle lies in a tail that this model lacks, so each known point adds a term of its own.
"""

import bisect
import math
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from jaxlgs.core import checks
from jaxlgs.core.arrays import as_real
from jaxlgs.core.compiling import compiled, tiled
from jaxlgs.core.errors import Refusal
from jaxlgs.core.streams import Stream, key_words
from jaxlgs.core.tracing import require_concrete
from jaxlgs.distribution import Form
from jaxlgs.klein.kernel import retrace_from
from jaxlgs.particles.known import find_points, log_known_terms, tally
from jaxlgs.particles.sweep import log_weight_unit
from jaxlgs.prepare.problem import prepare
from jaxlgs.samplers.chain import Chain
from jaxlgs.samplers.particle import ParticleChain

_LONGEST_BURN_IN = 10**9
_PARTICLE_COUNTS = [2**power for power in range(21)]
_SCORES = np.linspace(-6, 12, 361)
_LOG_NEGLIGIBLE = -50.0


class ParticleReport(NamedTuple):
    """All of it is estimated. A burn-in is None where it would pass 10⁹ moves."""

    acceptance_rate: float  # in equilibrium
    spread: float  # the standard deviation of the log estimates; near 1 or under is healthy
    burn_in: int | None  # with the chain's own number of particles
    suggested_particles: int | None  # the power of two that needs the fewest Klein sweeps
    suggested_burn_in: int | None
    source: str = "estimated"


class _Model(NamedTuple):
    unit_variance: float  # k s²
    unknown_share: float  # a bound, for the points that the model stands for
    log_shares: np.ndarray  # of the known points, in the target
    log_ratios: np.ndarray  # the target over Klein's law, at those points

    def burn_in(self, count: int, total_variation: float) -> int | None:
        spread = max(math.sqrt(self.unit_variance / count), 1e-9)
        log_moves = np.logaddexp(
            scipy.special.log_ndtr(-_SCORES - spread),
            scipy.special.log_ndtr(_SCORES) - spread * (_SCORES + spread / 2),
        )
        # The particles find a point at least as often as that many independent tries would.
        log_finds = -np.log1p(np.maximum(np.expm1(np.minimum(self.log_ratios, 700)), 0) / count)
        log_stays = np.log1p(-np.minimum(np.exp(np.append(log_moves, log_finds)), 1 - 1e-15))
        # Twice the model's share, as either of the two chains may be the heavier.
        normal = 2 * self.unknown_share * scipy.special.softmax(-(_SCORES**2) / 2)
        shares = np.append(normal, np.exp(self.log_shares))
        moves = bisect.bisect(
            range(_LONGEST_BURN_IN),
            False,
            key=lambda moves: bool(shares @ np.exp(moves * log_stays) <= total_variation),
        )
        return moves + 1 if moves < _LONGEST_BURN_IN else None  # the first move leaves the start


def assess_particles(
    key: jax.Array, algorithm: Chain, total_variation: float = 1e-3, num_sweeps: int = 128
) -> ParticleReport:
    """Judges a `particle_mhk` chain by `num_sweeps` of its proposals, before it runs.

    The burn-ins aim for `total_variation`. They rest on a model of the log estimates as normal,
    and on the near points that a search finds, and prove nothing.

    >>> algorithm = lgs.particle_mhk(lgs.LatticeGaussian(lgs.named_lattice("E8"), sigma=0.4), 16)
    >>> report = lgs.assess_particles(jax.random.key(0), algorithm)
    >>> report.acceptance_rate > 0.8, report.burn_in < 20, report.source
    (True, True, 'estimated')
    """
    if not isinstance(algorithm, ParticleChain):
        raise Refusal("assess_particles takes a particle_mhk chain", "for mhk use log_delta")
    remedy = "build the algorithm outside jit, and close over it"
    require_concrete("assess_particles", key, algorithm, algorithm._target, remedy=remedy)
    if algorithm._target is None:
        raise Refusal("this chain lost its target in a JAX transformation", remedy)
    total_variation = float(checks.probability(total_variation, "total_variation"))
    num_sweeps = checks.count(num_sweeps, "num_sweeps", minimum=16)

    problem = prepare(Form.of(algorithm._target))
    beam = find_points(problem)
    with jax.core.eval_context():
        inputs = num_sweeps, (key_words(key), algorithm), None, None
        sweeps = _log_estimates(*inputs, devices=None, is_large=False)
        results = sweeps, _log_weights(algorithm, as_real(beam.points.T))
    log_estimates, log_weights = (np.asarray(a, float) + log_weight_unit(problem) for a in results)
    log_terms = log_known_terms(problem, beam)
    log_mean = np.logaddexp.reduce(log_estimates) - math.log(num_sweeps)
    log_mass = max(log_mean, np.logaddexp.reduce(log_terms))
    matters = log_terms - log_mass > _LOG_NEGLIGIBLE
    spread = float(log_estimates.std(ddof=1))
    model = _Model(
        algorithm.num_particles * spread**2,
        math.exp(min(tally(problem, beam).most_unknown - log_mass, 0)),
        log_terms[matters] - log_mass,
        log_weights[matters] - log_mass,
    )

    burn_ins = {count: model.burn_in(count, total_variation) for count in _PARTICLE_COUNTS}
    costs = {count: count * moves for count, moves in burn_ins.items() if moves}
    best = min(costs, key=costs.__getitem__, default=None)
    smaller = np.exp(np.sort(log_estimates) - log_mass) @ np.arange(num_sweeps)[::-1]
    return ParticleReport(
        min(float(2 * smaller / (num_sweeps * (num_sweeps - 1))), 1.0),  # E min(Z, Z′) / E Z
        spread,
        model.burn_in(algorithm.num_particles, total_variation),
        best,
        best and burn_ins[best],
    )


@tiled(lambda count, shared, _, mesh: shared[1]._tiling(count, mesh))
def _log_estimates(shared: tuple[jax.Array, ParticleChain], lanes: jax.Array, *_: None) -> Any:
    words, chain = shared
    stream = Stream.from_words(words).at_lanes(lanes)
    return chain._course.run(stream, chain.num_particles).log_estimates()


@compiled()
def _log_weights(chain: ParticleChain, steps: jax.Array) -> jax.Array:
    return retrace_from(chain._plan, steps, *chain._plan.split_offset()).log_weight
