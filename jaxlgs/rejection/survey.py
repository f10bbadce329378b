"""What rejection would cost where no tree fits, found on the host with nothing to compile."""

import math

import numpy as np
import scipy

from jaxlgs.core.errors import BudgetError
from jaxlgs.integers.normalizer import log_level_mass
from jaxlgs.klein.kernel import excess_square
from jaxlgs.klein.prefixes import expand
from jaxlgs.particles.known import find_points, tally
from jaxlgs.prepare.problem import Problem
from jaxlgs.rejection.limits import most_accurate_trials

_PARTICLES = 256
_NEIGHBOURS = np.arange(-3, 4)
_LOG_DOUBT = math.log(3)
# A tree that leaves one prefix this many times the mass is not worth having.
_LOG_LARGEST_LEAF = math.log(8)
_LOG_WORTHWHILE_GAIN = math.log(1.5)
_MOST_EXPANSIONS = 12


def log_trials_without_tree(problem: Problem) -> float | None:
    """Plain rejection's trials a draw. None if a tree may help, or a finer estimate may matter."""
    with np.errstate(all="ignore"):  # a σ that overflows gives NaN, and so None
        sums = tally(problem, find_points(problem))
        found = np.maximum(rough_log_mass(problem), sums.known)
    # Particles can fall far short of the mass, but that is seldom far above its mean over centres.
    hoped = np.maximum(found, sums.typical)
    is_hopeless = sums.envelope - hoped > math.log(most_accurate_trials()) + _LOG_DOUBT
    if not np.isfinite(hoped) or not (is_hopeless or hoped < found + _LOG_DOUBT):
        return None
    log_trials = float(sums.envelope - hoped)
    if log_trials < _LOG_DOUBT + _LOG_LARGEST_LEAF:
        return None
    for depth in range(_MOST_EXPANSIONS):
        try:
            tree = expand(problem, hoped + _LOG_DOUBT + (1 - depth) * _LOG_LARGEST_LEAF, hoped)
        except BudgetError:
            return log_trials
        if tree.log_total < sums.envelope - _LOG_WORTHWHILE_GAIN:
            break
    return None


def rough_log_mass(problem: Problem) -> float:
    """Over Babai's term. Particles go down Klein's levels, and are resampled once uneven."""
    rng, coupling = np.random.default_rng(0), problem.frame.levels.coupling
    widths, offset = problem.widths, problem.placement.offset
    steps, log_weights = np.zeros((len(widths), _PARTICLES)), np.zeros(_PARTICLES)
    for level, width in reversed(list(enumerate(widths))):
        pulls = coupling[level, level + 1 :] @ steps[level + 1 :]
        centers = offset[level] - pulls
        if width > 1:  # rounding a normal draw is close enough
            steps[level] = np.round(rng.normal(centers, width))
            log_weights += log_level_mass(width) + (offset[level] / width) ** 2 / 2
        else:
            near = centers.round() + _NEIGHBOURS[:, None]
            logs = -excess_square(near + pulls, -offset[level]) / width / width / 2
            sums = np.exp(logs - logs.max(axis=0)).cumsum(axis=0)
            steps[level] = near[0] + (sums < rng.random(_PARTICLES) * sums[-1]).sum(axis=0)
            log_weights += logs.max(axis=0) + np.log(sums[-1])
        weights = np.exp(log_weights - log_weights.max())
        if weights.sum() ** 2 < _PARTICLES / 2 * (weights @ weights):
            marks = (np.arange(_PARTICLES) + rng.random()) * weights.mean()
            steps[level:] = steps[level:, np.searchsorted(weights.cumsum()[:-1], marks)]
            log_weights[:] = log_weights.max() + math.log(weights.mean())
    return float(scipy.special.logsumexp(log_weights, b=1 / _PARTICLES))
