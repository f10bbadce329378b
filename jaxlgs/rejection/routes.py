"""Choosing the cheapest source of exact draws: rejection from Klein, or the lattice's structure."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxlgs.core import checks
from jaxlgs.klein.envelope import LOG_GOOD_ACCEPTANCE, Envelope, log_acceptance_floor, plan_envelope
from jaxlgs.klein.prefixes import log_level_bounds
from jaxlgs.lattices.construction_a import small_code
from jaxlgs.lattices.exact import quotients
from jaxlgs.lattices.orthogonal import LOOSE, TIGHT, orthogonal_sum
from jaxlgs.particles.estimate import estimate_over_babai
from jaxlgs.particles.known import find_points
from jaxlgs.prepare.problem import Problem
from jaxlgs.rejection.codes import plan_code
from jaxlgs.rejection.filling import Source
from jaxlgs.rejection.sums import Correction, SumSource
from jaxlgs.rejection.survey import log_trials_without_tree

_UNSURE_BELOW = math.log(1e-2)
# A code's tables take a few tenths of a second from here on. In few dimensions the tree is quicker.
_MANY_TERMS = 2**22
_TREE_DIMENSION = 32
_LOG_DEAREST_CORRECTION = 1.0


class Route(NamedTuple):
    """`source` draws steps from the anchor of `problem`. Trials are None for a traced one."""

    problem: Problem
    source: Source
    log_trials: float | None = 0.0  # for each draw
    log_most_trials: float = 0.0  # of any part
    reach: np.ndarray | None = None  # of the steps, where that of Klein's does not bound it

    def require_coefficients_fit(self) -> None:
        frame, reach = self.problem.frame, self.reach
        if reach is not None:
            reach = reach if frame.transform is None else abs(quotients(frame.transform)) @ reach
            anchor = frame.in_given_basis(self.problem.placement.anchor)
            checks.device_integers(anchor, "the coefficients", reach)


def cheapest_route(problem: Problem, may_split: bool = True) -> Route:
    log_floor = log_acceptance_floor(problem)
    if log_floor is None or log_floor > LOG_GOOD_ACCEPTANCE:
        return _by_rejection(problem)
    route = (_by_parts(problem) if may_split else None) or _by_code(problem)
    return route or _without_tree(problem) or _by_rejection(problem)


def _without_tree(problem: Problem) -> Route | None:
    """Compiles nothing, so that a refusal comes at once."""
    if len(problem.widths) <= _TREE_DIMENSION:
        return None
    if (log_trials := log_trials_without_tree(problem)) is None:
        return None
    return Route(problem, Envelope.plain(problem), log_trials, log_trials)


def _by_rejection(problem: Problem) -> Route:
    envelope, log_total, log_acceptance = plan_envelope(problem)
    if log_acceptance is None:
        return Route(problem, envelope, None)
    if log_acceptance < _UNSURE_BELOW:  # a plain pilot rarely meets the draws that matter
        with jax.core.eval_context():
            words, known = jnp.zeros(2, jnp.uint32), find_points(problem)
            log_mass = float(estimate_over_babai(words, [problem], known, 2048).value[0])
        log_acceptance = min(max(log_acceptance, log_mass - log_total), 0)
    return Route(problem, envelope, -log_acceptance, -log_acceptance)


def _by_code(problem: Problem) -> Route | None:
    code, n = small_code(problem.frame.lattice), len(problem.widths)
    if code is None:
        return None
    if code.num_terms > _MANY_TERMS and n <= _TREE_DIMENSION:
        route = _by_rejection(problem)
        if route.log_most_trials < -LOG_GOOD_ACCEPTANCE:
            return route
    if (plan := plan_code(code, problem)) is None:
        return None
    # The mass gives Klein's trials exactly, unless σ is so small that the difference is rounding.
    with np.errstate(over="ignore", invalid="ignore"):
        log_envelope = problem.log_babai + log_level_bounds(problem).sum()
        log_trials = log_envelope - plan.log_mass + 1e-12 * abs(plan.log_mass)
    if log_trials < math.log(plan.source.cost / (n * (1 + n / 256))):
        return None
    return Route(problem, plan.source, reach=plan.reach)


def _by_parts(problem: Problem) -> Route | None:
    for cosine in (LOOSE, TIGHT):
        if (split := orthogonal_sum(problem.frame, cosine)) is None:
            return None
        whole = problem if split.frame is problem.frame else problem.on(split.frame)
        correction = Correction.of(split, whole)
        log_extra = 0.0 if correction is None else correction.log_bound
        if log_extra < _LOG_DEAREST_CORRECTION:
            break
    else:
        return None
    routes = [
        cheapest_route(Problem(part, placement, whole.sigma / part.levels.norms), may_split=False)
        for part, placement in zip(split.parts, split.placements(whole.placement), strict=True)
    ]
    # A trial of a part counts as its share of the dimension.
    n, logs = len(whole.widths), np.array([route.log_trials for route in routes])
    log_mean = float(scipy.special.logsumexp(logs, b=[len(own) / n for own in split.indices]))
    parts = [route.source for route in routes]
    reach = np.zeros(n)
    for own, route in zip(split.indices, routes, strict=True):
        reach[own] = 0 if route.reach is None else route.reach
    source = SumSource.of(split, parts, np.exp(logs - log_mean), correction)
    return Route(whole, source, log_mean + log_extra, logs.max(), reach)
