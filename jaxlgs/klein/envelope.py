"""An envelope of the target that is easy to draw from: Klein's law, perhaps under a tree."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core.arrays import AnyArray, as_real
from jaxlgs.core.devices import busy_lanes
from jaxlgs.core.errors import BudgetError
from jaxlgs.core.streams import Stream
from jaxlgs.core.tracing import is_traced, to_device
from jaxlgs.integers.normalizer import log_mass_over_nearest
from jaxlgs.klein.kernel import Sweep, sweep
from jaxlgs.klein.plan import KleinPlan
from jaxlgs.klein.prefixes import Frontier, PrefixTable, expand, log_level_bounds
from jaxlgs.lattices.enumeration import gain_on_babai
from jaxlgs.prepare.problem import Problem
from jaxlgs.theta.profile import log_delta_floor, log_delta_floor_at

LOG_GOOD_ACCEPTANCE = math.log(0.1)
_PILOT_LANES = 1024
_LOG_THRESHOLD_STEP = math.log(8)
_MAX_EXPANSIONS = 12
_ROUNDING = 1e-5


class Trials(NamedTuple):
    """Candidates for exact draws, a column each."""

    steps: jax.Array
    log_weight: jax.Array
    retries: AnyArray = 0.0  # the further Klein trials that went into each, on average


class Envelope(NamedTuple):
    plan: KleinPlan
    tree: PrefixTable | None
    free_prefix: jax.Array | None = None

    @classmethod
    def plain(cls, problem: Problem) -> "Envelope":
        return cls(problem.plan, None, to_device(problem.free_prefix[:, None]))

    def prefix(self, stream: Stream) -> jax.Array | None:
        return self.free_prefix if self.tree is None else self.tree.choose(stream)

    def sweep(self, stream: Stream) -> Sweep:
        """Draws from the envelope. The target is the envelope times their weight."""
        return sweep(self.plan, stream, self.plan.offset_column, self.prefix(stream))

    @property
    def dimension(self) -> int:
        return self.plan.dimension

    @property
    def cost(self) -> float:
        return self.plan.cost

    @property
    def is_valid(self) -> jax.Array:
        return self.plan.is_valid

    def num_lanes(self, size: int) -> int:
        return busy_lanes(self.dimension)

    def trials(self, stream: Stream, allowance: jax.Array) -> Trials:
        drawn = self.sweep(stream)
        return Trials(drawn.steps, drawn.log_weight)


class EnvelopePlan(NamedTuple):
    envelope: Envelope
    log_total: AnyArray  # the envelope's mass, over the term of Babai's point
    log_acceptance: float | None  # a bound or a pilot's estimate, if the target is concrete


def log_acceptance_floor(problem: Problem) -> float | None:
    """What the levels alone prove of rejection with no tree, if the target is concrete."""
    widths, offset = problem.widths, problem.placement.offset
    if is_traced(widths, offset):
        return None
    moving, still = ~problem.is_still, problem.is_still
    # Still levels take their nearest step often enough, and the others then stand alone.
    log_floor = log_delta_floor_at(widths[moving], offset[moving]) if moving.any() else 0.0
    return max(
        log_floor - log_mass_over_nearest(widths[still], offset[still]).sum(),
        log_delta_floor(widths[moving], is_centred=False),
    )


def plan_envelope(problem: Problem) -> EnvelopePlan:
    plain, log_floor = Envelope.plain(problem), log_acceptance_floor(problem)
    log_total = log_level_bounds(problem).sum()
    if log_floor is None or log_floor > LOG_GOOD_ACCEPTANCE:
        return EnvelopePlan(plain, log_total, log_floor)

    with jax.core.eval_context():  # the pilots must run now, even inside a caller's jit
        root = Frontier(problem.free_prefix[None], np.array([log_total]))
        frontier, log_acceptance = _grow(problem, root, log_floor)
    tree = None if frontier is root else PrefixTable.of(frontier)
    return EnvelopePlan(plain._replace(tree=tree), frontier.log_total, log_acceptance)


@jax.jit
def _log_mean_weight(plan: KleinPlan, prefix: jax.Array) -> jax.Array:
    stream = Stream.from_words(jnp.zeros(2, jnp.uint32)).at_lanes(jnp.arange(_PILOT_LANES))
    log_weights = sweep(plan, stream, plan.offset_column, prefix).log_weight
    return jax.nn.logsumexp(log_weights) - math.log(_PILOT_LANES)


def _grow(problem: Problem, root: Frontier, log_floor: float) -> tuple[Frontier, float]:
    """Expands the tree until most trials would succeed or it would outgrow its budget."""
    plan, widths, offset = problem.plan, problem.widths, problem.placement.offset

    def pilot(frontier: Frontier) -> float:
        return float(_log_mean_weight(plan, as_real(frontier.spread(_PILOT_LANES).T)))

    best, log_acceptance = root, max(pilot(root), log_floor)
    if log_acceptance > LOG_GOOD_ACCEPTANCE:
        return root, log_acceptance
    triangle = problem.frame.levels.coupling / widths[:, None]
    surely = root.log_total - _ROUNDING * abs(root.log_total)
    log_least = max(surely + log_floor, gain_on_babai(triangle, offset) / 2)
    log_threshold = max(log_least, surely + log_acceptance) + _LOG_THRESHOLD_STEP
    for _ in range(_MAX_EXPANSIONS):
        try:
            frontier = expand(problem, log_threshold, log_least)
        except BudgetError:
            break
        if frontier.log_total < best.log_total - math.log(1.5):
            best, log_acceptance = frontier, max(pilot(frontier), log_least - frontier.log_total)
        if log_acceptance > LOG_GOOD_ACCEPTANCE:
            break
        log_threshold -= _LOG_THRESHOLD_STEP
    return best, min(log_acceptance, 0.0)
