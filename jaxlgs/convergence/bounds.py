"""The paper's bounds on δ and on convergence."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.convergence.delta import log_delta
from jaxlgs.core import checks
from jaxlgs.core.arrays import SQRT_2PI, AnyArray, as_real, expand_like, namespace, nan_unless
from jaxlgs.core.errors import Refusal
from jaxlgs.core.tracing import in_units, require, require_concrete
from jaxlgs.integers.normalizer import log_peak_mass
from jaxlgs.lattices.distance import distance_in_span
from jaxlgs.lattices.frame import Center
from jaxlgs.lattices.lattice import Lattice, require_lattice
from jaxlgs.theta.mass import mass_in_span
from jaxlgs.theta.profile import log_delta_floor
from jaxlgs.theta.series import ThetaSeries

_LOG_THETA3_AT_1 = math.log(math.pi) / 4 - math.lgamma(0.75)


def _widths(sigma: AnyArray, norms: AnyArray) -> jax.Array:
    """σᵢ along a new last axis."""
    return in_units(sigma[..., None], expand_like(norms, sigma[..., None]))


def klein_threshold(lattice: Lattice, epsilon: Any = 2.0**-40) -> jax.Array:
    """The σ from which Klein alone is within about 2ε of the target, at any centre.

    It is max ‖b̂ᵢ‖ · √(ln(2n(1 + 1/ε)) / π) / √(2π): the paper's √ω(log n), with its constant.

    >>> round(float(lgs.klein_threshold(lgs.named_lattice("E8"))), 2)
    2.49
    """
    require_lattice(lattice)
    epsilon = checks.probability(epsilon, "epsilon")
    xp = namespace(epsilon)
    log_ratio = as_real(math.log(2 * lattice.dimension) + xp.log1p(epsilon) - xp.log(epsilon))
    return as_real(lattice.gram_schmidt_norms.max()) * jnp.sqrt(log_ratio / math.pi) / SQRT_2PI


def log_delta_table_bound(
    lattice: Lattice, sigma: Any, series: ThetaSeries | None = None
) -> jax.Array:
    """Table I's lower bound on log δ at centre 0, with the exact value of ϑ₃(1)."""
    require_lattice(lattice)
    sigma = checks.positive_array(sigma, "sigma")
    mass = mass_in_span(lattice, sigma, None, series)
    log_s = jnp.log(_widths(sigma, lattice.gram_schmidt_norms) * SQRT_2PI)
    # Table I's first two rows are one formula. The last replaces the mass with the dual's.
    mixed = mass.log_mass - jnp.where(log_s > 0, log_s + math.log(2), _LOG_THETA3_AT_1).sum(axis=-1)
    wide = mass.log_relative - lattice.dimension * _LOG_THETA3_AT_1
    return jnp.where((log_s >= 0).all(axis=-1), wide, mixed)


def log_delta_profile_bound(
    gram_schmidt_norms: Any, sigma: Any, *, any_center: bool = False
) -> jax.Array:
    """A lower bound on log δ from the Gram–Schmidt norms alone, in any dimension.

    It holds at centre 0, or with `any_center=True` at every centre.

    >>> profile = np.geomspace(129.0, 95.0, 1024)
    >>> round(float(jnp.exp(-lgs.log_delta_profile_bound(profile, 80.0))), 1)
    1.2
    """
    norms = checks.positive_array(gram_schmidt_norms, "gram_schmidt_norms")
    if norms.ndim != 1 or not norms.size:
        raise Refusal(f"gram_schmidt_norms must be a vector, but has shape {norms.shape}")
    widths = _widths(checks.positive_array(sigma, "sigma"), norms)
    return nan_unless(
        checks.is_positive(widths).all(axis=-1), log_delta_floor(widths, not any_center)
    )


def _distance(lattice: Lattice, center: Any, distance: Any) -> AnyArray:
    if distance is None:
        if center is None:
            return np.zeros(())
        require_concrete("searching for the distance", lattice, center, remedy="pass distance=")
        return np.asarray(distance_in_span(lattice, Center.single(lattice, center)))
    if center is not None:
        raise Refusal("give center or distance, not both")
    distance = checks.real_array(distance, "distance")
    require((distance.ndim == 0) & (distance >= 0), "distance must be one number, zero or positive")
    return distance


def log_delta_off_center_bound(
    lattice: Lattice,
    sigma: Any,
    center: Any = None,
    series: ThetaSeries | None = None,
    *,
    distance: Any = None,
) -> jax.Array:
    """log δ at centre 0, less d² / 2σ²: a lower bound on log δ at distance d from the lattice.

    d is found by exact search from `center`, or given as `distance`. `series` is for centre 0.
    """
    centred = log_delta(lattice, sigma, None, series)
    ratio = in_units(_distance(lattice, center, distance), checks.positive_array(sigma, "sigma"))
    return centred - ratio**2 / 2


def log_beta(
    lattice: Lattice, sigma: Any, proposal_sigma: Any, center: Any = None, *, distance: Any = None
) -> jax.Array:
    """log β, where MHK with a wider proposal converges at the rate βδ in place of δ.

    β ≤ 1 at centre 0, so a wider proposal can pay only off-centre. The centre's distance from
    the lattice is found by exact search, or given as `distance`.

    >>> bool(lgs.log_beta(lgs.named_lattice("E8"), 0.2, 0.3, center=np.eye(8)[0]) > 0)
    True
    """
    require_lattice(lattice)
    sigma = checks.positive_array(sigma, "sigma")
    wider = checks.positive_array(proposal_sigma, "proposal_sigma")
    sigma, wider = namespace(sigma, wider).broadcast_arrays(sigma, wider)
    cause = "proposal_sigma is narrower than sigma, where no β exists"
    is_wider = require(wider >= sigma * (1 - 1e-6), cause, "widen it")
    distance, norms = _distance(lattice, center, distance), lattice.gram_schmidt_norms
    peaks = log_peak_mass(_widths(sigma, norms)) - log_peak_mass(_widths(wider, norms))
    gain = (in_units(distance, sigma) ** 2 - in_units(distance, wider) ** 2) / 2
    return nan_unless(is_wider, peaks.sum(axis=-1) + gain)


def drift_bound(
    num_moves: Any,
    *,
    delta: Any,
    drift_rate: Any,
    drift_offset: Any,
    level: Any,
    initial_potential: Any,
    tradeoff: Any = None,
) -> jax.Array:
    """Rosenthal's bound on SMK's total variation after t moves, as the paper states it.

        (1 − δ)^(rt) + (U^r / α^(1−r))^t · (1 + b / (1 − λ) + V(x₀)),
        α = (1 + d) / (1 + 2b + λd),  U = 1 + 2(d + b)

    for a drift PV ≤ λV + b (`drift_rate`, `drift_offset`) and a minorisation δ on {V ≤ d}
    (`level`). `tradeoff` is r, by default the best on a grid. It needs d > 2b / (1 − λ), which
    the constants in the paper's own proof never meet; see `coupled_total_variation`.

    >>> constants = dict(delta=0.3, drift_rate=0.5, drift_offset=1, level=10, initial_potential=1)
    >>> bool(lgs.drift_bound(500, **constants) < 1e-3)
    True
    """
    moves = checks.real_array(num_moves, "num_moves")
    delta, rate = checks.probability(delta, "delta"), checks.probability(drift_rate, "drift_rate")
    b = checks.positive_scalar(drift_offset, "drift_offset")
    d = checks.positive_scalar(level, "level")
    start = checks.positive_scalar(initial_potential, "initial_potential")
    least = 2 * b / (1 - rate)
    holds = require(
        d > least,
        lambda: f"the drift bound needs level > 2b / (1 − λ) = {least.max():g}, but level is {d:g}",
        "choose a larger small set",
    )
    cause = "num_moves must be at least 0 and initial_potential at least 1"
    holds = holds & require((moves >= 0) & (start >= 1), cause)
    grid = (
        np.geomspace(1e-6, 0.999, 512)
        if tradeoff is None
        else checks.probability(tradeoff, "tradeoff")
    )
    moves, delta, rate, b, d, start = map(as_real, (moves, delta, rate, b, d, start))
    moves = moves[..., None]
    r = expand_like(as_real(grid).reshape(-1), moves)
    log_alpha, log_u = jnp.log((1 + d) / (1 + 2 * b + rate * d)), jnp.log1p(2 * (d + b))
    excursions = jnp.exp(moves * (r * log_u - (1 - r) * log_alpha)) * (1 + b / (1 - rate) + start)
    bound = (jnp.exp(r * moves * jnp.log1p(-delta)) + excursions).min(axis=-1)
    return nan_unless(holds & (rate < 1), bound)
