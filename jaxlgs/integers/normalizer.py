"""The mass ρ(Z) of the integers, on the host or the device."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core import checks
from jaxlgs.core.arrays import SQRT_2PI, AnyArray, as_real, namespace, nan_unless
from jaxlgs.integers.quantile import horner

# At the seam both sums fall equally fast, and four terms leave an error below exp(−60).
_SEAM = 1 / SQRT_2PI
_TERMS = (4, 3, 2, 1)
# From here on the Poisson terms are zero in any float, and larger widths would only overflow.
_FLAT = 8.0
# log ϑ₃ as a power series in the nome, which a CPU vectorises and a logarithm it does not.
_LOG_THETA3 = [
    2 * (-1) ** (k + 1) * sum(1 / d for d in range(1, k + 1, 2) if k % d == 0) for k in range(1, 13)
]


class _Sums(NamedTuple):
    is_narrow: AnyArray
    direct: AnyArray  # log ρ(Z) over the nearest integer's term, if narrow
    poisson: AnyArray  # log(ρ(Z) / s), if wide
    log_nearest: AnyArray
    log_s: AnyArray


@np.errstate(over="ignore")  # an exponent of −∞ is the right limit
def _sums(width: AnyArray, center: AnyArray) -> _Sums:
    xp = namespace(width, center)
    width, offset = xp.broadcast_arrays(width, center - xp.round(center))
    is_narrow = width < _SEAM
    # Each sum sees only widths at which it is finite, or its derivative would leak a NaN.
    narrow = xp.where(is_narrow, width, _SEAM)
    wide = xp.where(is_narrow, _SEAM, xp.minimum(width, _FLAT))

    neighbours = sum(
        xp.exp(-(k * (k / 2 + side * offset) / narrow) / narrow) for k in _TERMS for side in (1, -1)
    )
    ripples = sum(
        xp.exp(-2 * (math.pi * k * wide) ** 2) * xp.cos(2 * math.pi * k * offset) for k in _TERMS
    )
    log_nearest, log_s = -((offset / width) ** 2) / 2, xp.log(width) + math.log(SQRT_2PI)
    return _Sums(is_narrow, xp.log1p(neighbours), xp.log1p(2 * ripples), log_nearest, log_s)


def log_level_mass(width: AnyArray, center: AnyArray = 0.0, *, relative: bool = False) -> AnyArray:
    """log ρ(Z) for width σ, unchecked. With `relative`, log(ρ(Z) / s), accurate even if tiny."""
    xp = namespace(width, center)
    is_narrow, direct, poisson, log_nearest, log_s = _sums(width, center)
    if relative:
        return xp.where(is_narrow, direct + log_nearest - log_s, poisson)
    return xp.where(is_narrow, direct + log_nearest, poisson + log_s)


def log_mass_over_nearest(width: AnyArray, center: AnyArray) -> AnyArray:
    """log ρ(Z) over the term of the nearest integer, which stays small however narrow σ is."""
    is_narrow, direct, poisson, log_nearest, log_s = _sums(width, center)
    return namespace(width, center).where(is_narrow, direct, poisson + log_s - log_nearest)


def log_peak_mass(
    width: AnyArray, *, relative: AnyArray = False, log_width: AnyArray = None
) -> AnyArray:
    """`log_level_mass` at centre 0, where it is largest, from a single exponential."""
    xp = namespace(width, relative)
    s = width * SQRT_2PI
    is_narrow = s < 1
    # Jacobi's identity makes the two sums one series, in s or in 1 / s.
    bounded = xp.clip(s, 1 / (2 * _FLAT), 2 * _FLAT)
    nome = xp.exp(-math.pi * xp.where(is_narrow, 1 / bounded, bounded) ** 2)
    series = nome * horner(_LOG_THETA3, nome)
    log_s = xp.log(s) if log_width is None else log_width + math.log(SQRT_2PI)
    return series + xp.where(is_narrow == relative, xp.where(relative, -log_s, log_s), 0.0)


@jax.jit
def _log_mass_or_nan(sigma: jax.Array, center: jax.Array) -> jax.Array:
    sigma, center = jnp.broadcast_arrays(sigma, center)
    return nan_unless(checks.is_positive(sigma), log_level_mass(sigma, center))


def log_integer_mass(sigma: Any, center: Any = 0.0) -> jax.Array:
    """log Σₖ exp(−(k − c)² / 2σ²) over the integers k. `sigma` and `center` broadcast.

    >>> round(float(lgs.log_integer_mass(1.0)), 5)
    0.91894
    """
    sigma = checks.positive_array(sigma, "sigma")
    _, fraction = checks.integer_and_fraction(center, "center")
    return _log_mass_or_nan(as_real(sigma), as_real(fraction))
