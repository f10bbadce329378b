"""δ, the rate at which MHK converges, and the times and distances that follow from it."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core import checks
from jaxlgs.core.arrays import SQRT_2PI, AnyArray, as_real, namespace, with_value
from jaxlgs.core.devices import Devices
from jaxlgs.core.tracing import in_units, is_traced, known_or, require
from jaxlgs.integers.normalizer import log_peak_mass
from jaxlgs.lattices.lattice import Lattice
from jaxlgs.theta.mass import mass_in_span, optional_center
from jaxlgs.theta.series import ThetaSeries
from jaxlgs.theta.terms import Mass


def log_delta(
    lattice: Lattice,
    sigma: Any,
    center: Any = None,
    series: ThetaSeries | None = None,
    *,
    devices: Devices = None,
) -> jax.Array:
    """log δ, where δ = ρ(Λ) / ∏ ρ_σᵢ(Z) and σᵢ = σ / ‖b̂ᵢ‖, for one σ or an array of them.

    MHK is within (1 − δ)ᵗ of the target after t moves, and plain rejection needs 1/δ trials a
    draw. δ depends on the basis, which is used as given.

    >>> round(float(jnp.exp(-lgs.log_delta(lgs.named_lattice("E8"), (2 * math.pi) ** -0.5))), 4)
    2.2593
    """
    point, sigma = optional_center(lattice, center), checks.positive_array(sigma, "sigma")
    mass = mass_in_span(lattice, sigma, point, series, devices)
    norms, counts = _distinct_norms(lattice.gram_schmidt_norms)
    unit = np.median(known_or(norms, 1.0))
    return _log_delta(mass, in_units(sigma, unit), as_real(norms / unit), as_real(counts))


def _distinct_norms(norms: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Standard bases repeat a few norms, and a long scan need not pay for each repeat."""
    if is_traced(norms):
        return norms, jnp.ones_like(norms)
    ordered = np.sort(norms)
    starts = np.flatnonzero(np.diff(ordered, prepend=0.0) > 1e-14 * ordered)
    return ordered[starts], np.diff(starts, append=len(norms))


@jax.jit
def _log_delta(mass: Mass, sigma: jax.Array, norms: jax.Array, counts: jax.Array) -> jax.Array:
    # Above s = 1 at unit volume, both sums grow as sⁿ. Cancelling that first keeps their digits.
    log_sigma, log_norms = jnp.log(sigma), jnp.log(norms)
    is_wide = (log_sigma + math.log(SQRT_2PI)) * counts.sum() > (counts * log_norms).sum()

    def add_level(total: jax.Array, level: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
        norm, log_norm, count = level
        peak = log_peak_mass(sigma / norm, relative=is_wide, log_width=log_sigma - log_norm)
        return total + count * peak, None

    peaks, _ = jax.lax.scan(add_level, jnp.zeros_like(sigma), (norms, log_norms, counts))
    value = jnp.where(is_wide, mass.log_relative, mass.log_mass) - peaks
    return jnp.where(value > 0, with_value(value, jnp.zeros_like(value)), value)


def log_one_minus(log_value: jax.Array) -> jax.Array:
    """log(1 − δ) from log δ, accurate at both ends, and finite even at δ = 1."""
    is_near_one = log_value > -math.log(2)
    gap = -jnp.expm1(jnp.where(is_near_one, log_value, -1.0))
    floor = float(jnp.finfo(log_value.dtype).tiny) ** 0.5
    far = jnp.log1p(-jnp.exp(jnp.where(is_near_one, -1.0, log_value)))
    return jnp.where(is_near_one, jnp.log(jnp.maximum(gap, floor)), far)


def mixing_time(
    lattice: Lattice,
    sigma: Any,
    center: Any = None,
    epsilon: Any = 0.01,
    series: ThetaSeries | None = None,
    *,
    devices: Devices = None,
) -> jax.Array:
    """ln ε / ln(1 − δ): MHK is within `epsilon` of the target after this many moves, rounded up.

    It is infinite where it overflows the device's floats; `log_delta` never does.

    >>> round(float(lgs.mixing_time(lgs.named_lattice("Leech"), (2 * math.pi) ** -0.5)))
    353
    """
    epsilon = checks.probability(epsilon, "epsilon")
    log_epsilon = as_real(namespace(epsilon).log(epsilon))
    rate = log_one_minus(log_delta(lattice, sigma, center, series, devices=devices))
    log_epsilon, rate = jnp.broadcast_arrays(log_epsilon, rate)
    return jnp.where(log_epsilon < 0, jnp.abs(log_epsilon / rate), jnp.nan)


def total_variation_bound(
    lattice: Lattice,
    sigma: Any,
    num_moves: Any,
    center: Any = None,
    series: ThetaSeries | None = None,
) -> jax.Array:
    """(1 − δ)ᵗ, which bounds MHK's distance from the target after t moves from any start."""
    moves = checks.real_array(num_moves, "num_moves")
    require(moves >= 0, "num_moves must be zero or positive")
    rate = log_one_minus(log_delta(lattice, sigma, center, series))
    moves, rate = jnp.broadcast_arrays(as_real(moves), rate)
    return jnp.where(moves >= 0, jnp.exp(moves * rate), jnp.nan)


class GapBounds(NamedTuple):
    """Logarithms of two lower bounds on MHK's spectral gap."""

    log_conductance: jax.Array  # δ² / 8, the paper's
    log_minorization: jax.Array  # δ, which is the gap itself at centre 0


def spectral_gap_bounds(
    lattice: Lattice, sigma: Any, center: Any = None, series: ThetaSeries | None = None
) -> GapBounds:
    """The bound δ²/8 from Cheeger's inequality, and the sharper bound δ."""
    value = log_delta(lattice, sigma, center, series)
    return GapBounds(2 * value - math.log(8), value)
