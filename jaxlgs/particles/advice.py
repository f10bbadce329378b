"""What particles would cost, from the Gram–Schmidt norms alone, for refusals to point to."""

import math

import numpy as np

from jaxlgs.core.arrays import next_power_of_two
from jaxlgs.core.errors import Remedy
from jaxlgs.integers.normalizer import log_peak_mass
from jaxlgs.particles.sweep import LONGEST_BLOCK
from jaxlgs.prepare.problem import Problem

_MOST_PARTICLES = 2**16
_MOVES = 8


def log_variance_of_one_particle(widths: np.ndarray) -> float:
    """Roughly k times the variance of the log estimate of k particles, round a uniform centre.

    Each block adds the relative variance of its own weights times the mass under them, whose
    second moment is at least that of the volume of the levels below.
    """
    log_moments = log_peak_mass(1 / (2 * math.sqrt(2) * math.pi * widths))
    starts = np.arange(0, len(widths), min(LONGEST_BLOCK, max(len(widths) // 8, 1)))
    log_below = np.concatenate([[0], np.cumsum(-np.log(2 * math.sqrt(math.pi) * widths))])
    blocks = np.add.reduceat(log_moments, starts) + np.maximum.accumulate(log_below)[starts]
    return float(np.logaddexp.reduce(blocks + np.log(-np.expm1(-np.maximum(blocks, 1e-300)))))


def particle_remedy(problem: Problem) -> tuple[Remedy, ...]:
    """`particle_mhk` with its rough cost, if it stands a chance."""
    log_variance = log_variance_of_one_particle(np.asarray(problem.widths))
    if log_variance > math.log(_MOST_PARTICLES / 2):
        return ()
    count = next_power_of_two(max(math.ceil(2 * math.exp(log_variance)), 4))
    cost = f"(roughly {_MOVES * count:,} Klein sweeps a draw)"
    return (
        Remedy(
            f"run particle_mhk with {count} particles {cost}",
            f"use --method particle --particles {count} {cost}",
        ),
    )
