"""The burn-in and the bias of Klein that follow from a concrete target's δ."""

import contextlib
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.convergence.bounds import log_beta
from jaxlgs.convergence.curve import BRACKET, ESTIMATE
from jaxlgs.convergence.particles import assess_particles
from jaxlgs.convergence.summary import delta_of, safe_log_delta
from jaxlgs.core import checks
from jaxlgs.core.errors import BudgetError, Refusal, Remedy
from jaxlgs.core.streams import Stream
from jaxlgs.core.tracing import is_traced
from jaxlgs.distribution import Form, LatticeGaussian
from jaxlgs.klein.kernel import sweep
from jaxlgs.klein.plan import plan_klein
from jaxlgs.lattices.distance import distance_in_span
from jaxlgs.particles.advice import particle_remedy
from jaxlgs.prepare.problem import prepare
from jaxlgs.samplers.chain import Chain
from jaxlgs.samplers.mhk import IndependentChain
from jaxlgs.samplers.mtmk import MultipleTryChain
from jaxlgs.samplers.particle import ParticleChain

_KLEIN_DRAWS = 4096
_LONGEST_BURN_IN = 1e9


class BurnIn(NamedTuple):
    moves: int
    source: str  # "certified", "estimated", or "bounded" where only a bracket of δ is known
    reason: str


def burn_in_for(algorithm: Chain, total_variation: float) -> BurnIn:
    """The moves after which the chain is within `total_variation` of its target."""
    if isinstance(algorithm, ParticleChain):
        return _particle_burn_in(algorithm, total_variation)
    if not isinstance(algorithm, IndependentChain):
        raise Refusal(
            "total_variation needs mhk or mtmk, whose rate is known, or particle_mhk",
            "for smk estimate a burn-in with coupled_total_variation, and pass burn_in",
        )
    if algorithm._origin is None or is_traced(algorithm._origin, total_variation):
        raise Refusal(
            "total_variation needs a concrete target",
            "build the algorithm outside jit and close over it, or pass burn_in from mixing_time",
        )
    epsilon = float(checks.probability(total_variation, "total_variation"))
    target, proposal_sigma = algorithm._origin
    with jax.core.eval_context():
        delta = delta_of(_settled(target) if proposal_sigma is None else target)
        log_rate = safe_log_delta(delta) + _log_beta(target, proposal_sigma)
    if isinstance(algorithm, MultipleTryChain):
        # By Jensen's inequality, k trials minorise at the rate k / (k − 1 + 1/δ).
        tries = algorithm.num_trials
        log_rate += math.log(tries) - math.log1p((tries - 1) * math.exp(log_rate))
    if math.log(-math.log(epsilon)) - log_rate > math.log(_LONGEST_BURN_IN):
        raise BudgetError(
            f"1/δ may be as large as 10^{-log_rate / math.log(10):.1f} here, so no burn-in within "
            "reach guarantees that total variation",
            Remedy("use exact draws (sample)", "use --method exact"),
            Remedy("widen proposal_sigma", "widen --proposal-sigma"),
            *particle_remedy(prepare(Form.of(target))),
            "reduce the basis",
        )
    rate = math.log1p(-min(math.exp(log_rate), 1 - 1e-15))
    source = {BRACKET: "bounded", ESTIMATE: "estimated"}.get(str(delta.route), "certified")
    relation, value = ("≤", delta.lower) if source == "bounded" else ("=", delta.log_delta)
    reason = f"1/δ {relation} {np.exp(-value):.4g}, {source}"
    return BurnIn(math.ceil(math.log(epsilon) / rate), source, reason)


def _particle_burn_in(algorithm: ParticleChain, total_variation: float) -> BurnIn:
    with jax.core.eval_context():
        report = assess_particles(jax.random.key(0), algorithm, total_variation)
    count, moves = report.suggested_particles, report.suggested_burn_in
    reason = f"a spread of {report.spread:.2g} in the log estimates, estimated"
    if report.burn_in is None:
        cost = f"(about {moves} moves)"
        more = Remedy(f"use {count} particles {cost}", f"use --particles {count} {cost}")
        raise BudgetError(
            f"no burn-in within reach gives that total variation with so few particles ({reason})",
            *[more] * bool(count),
            "raise sigma, or reduce the basis further",
        )
    if count != algorithm.num_particles:
        reason += f"; {count} particles would need about {moves}"
    return BurnIn(report.burn_in, report.source, reason)


def _settled(target: LatticeGaussian) -> LatticeGaussian:
    """The centre moved onto the far still levels, whose common factor Klein's law shares."""
    problem = prepare(Form.of(target))
    offset, (_, reference) = problem.placement.offset, problem.plan.split_offset()
    is_dropped = problem.is_still & (np.asarray(reference[:, 0]) != 0)
    if not is_dropped.any() or (0.5 - abs(offset) < 40 * problem.widths**2)[is_dropped].any():
        return target
    lattice, _ = Form.of(target).spherical()
    center = lattice.basis @ problem.frame.levels.inverse_coupling @ np.where(is_dropped, 0, offset)
    return LatticeGaussian(lattice, target.sigma, center)


def _log_beta(target: LatticeGaussian, proposal_sigma: np.ndarray | None) -> float:
    if proposal_sigma is None:
        return 0.0
    lattice, center = Form.of(target).spherical()
    distance = 0.0  # understating the distance only lengthens the burn-in
    with contextlib.suppress(BudgetError):
        distance = distance_in_span(lattice, center)
    return float(log_beta(lattice, target.sigma, proposal_sigma, distance=distance))


def klein_bias(target: LatticeGaussian) -> float:
    """An estimate of Klein's total variation from the target, E[(1 − w / δ)₊]."""
    stream = Stream.from_words(jnp.zeros(2, jnp.uint32)).at_lanes(jnp.arange(_KLEIN_DRAWS))
    target = _settled(target)
    plan = plan_klein(target)
    log_weights = np.asarray(jax.jit(sweep)(plan, stream).log_weight, np.float64)
    log_weights -= float(((plan.split_offset()[1][:, 0] / plan.widths) ** 2).sum()) / 2
    # The weights' own mean is the better δ unless Klein misses where the mass lies.
    log_mean = max(
        np.logaddexp.reduce(log_weights) - math.log(_KLEIN_DRAWS), safe_log_delta(delta_of(target))
    )
    return float(np.maximum(-np.expm1(log_weights - log_mean), 0).mean())
