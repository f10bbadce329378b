"""What rejection may spend, and the methods that a refusal can point to."""

import math

from jaxlgs.core.arrays import is_float32
from jaxlgs.core.errors import Remedy
from jaxlgs.particles.advice import particle_remedy
from jaxlgs.prepare.problem import Problem
from jaxlgs.rejection.cap import plan_cap
from jaxlgs.rejection.uniformity import are_typical_offsets

# The default budget: this many trials a draw, or this many operations in all if that is more.
# The second is about ten seconds of one core.
TRIALS_PER_DRAW = 200
OPERATIONS = 3e9
_SUGGESTED_VARIATIONS = (1e-6, 1e-3)


def most_accurate_trials() -> float:
    """Rejection magnifies the rounding of Klein's law by the number of trials a draw."""
    return 1e5 if is_float32() else 1e8


def most_trials(problem: Problem) -> float:
    """What `sample` would spend on one draw."""
    return min(most_accurate_trials(), max(TRIALS_PER_DRAW, OPERATIONS / problem.plan.cost))


def capped_remedy(problem: Problem, how: str, asked: float = 0.0) -> tuple[Remedy, ...]:
    """An affordable total variation above the one asked for, if there is one."""
    for cap in (plan_cap(problem, looser) for looser in _SUGGESTED_VARIATIONS):
        if cap.total_variation > asked and cap.trials <= most_trials(problem):
            return (
                Remedy(
                    f"for centres uniform modulo the lattice, {how} total_variation="
                    f"{cap.total_variation:g} (about {math.ceil(cap.trials):,} trials a draw)"
                ),
            )
    return ()


def other_methods(problem: Problem) -> tuple[Remedy, ...]:
    """For one centre at which exact draws are dear."""
    remedies, offsets = particle_remedy(problem), problem.placement.offset[None]
    if problem.frame.whitening is None and are_typical_offsets(problem.widths, offsets).all():
        remedies += capped_remedy(problem, "call sample_at_centers with")
    return remedies
