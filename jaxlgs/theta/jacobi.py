"""Jacobi's theta functions of the nome exp(−πτ), as logarithms, for every τ > 0."""

import math
from typing import Any

import jax

from jaxlgs.core import checks
from jaxlgs.core.arrays import as_real, nan_unless
from jaxlgs.integers.normalizer import log_level_mass


def _log_theta(tau: Any, center: float, is_dual: bool) -> jax.Array:
    tau = as_real(checks.positive_array(tau, "tau"))
    width = (tau / (2 * math.pi)) ** 0.5 if is_dual else (2 * math.pi * tau) ** -0.5
    value = log_level_mass(width, as_real(center), relative=is_dual)
    return nan_unless(checks.is_positive(tau), value)


def log_theta2(tau: Any) -> jax.Array:
    """log Σₖ exp(−πτ(k + ½)²)."""
    return _log_theta(tau, 0.5, is_dual=False)


def log_theta3(tau: Any) -> jax.Array:
    """log Σₖ exp(−πτk²).

    >>> round(float(jnp.exp(lgs.log_theta3(1.0))), 6)
    1.086435
    """
    return _log_theta(tau, 0.0, is_dual=False)


def log_theta4(tau: Any) -> jax.Array:
    """log Σₖ (−1)ᵏ exp(−πτk²), by Poisson summation where the signs would cancel."""
    return _log_theta(tau, 0.5, is_dual=True)
