"""The flatness factor and its inverse, the smoothing parameter."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core import checks
from jaxlgs.core.arrays import SQRT_2PI, AnyArray, as_real, namespace, nan_unless
from jaxlgs.core.devices import Devices
from jaxlgs.core.errors import BudgetError
from jaxlgs.core.tracing import is_traced, require_unmarked
from jaxlgs.integers.normalizer import log_peak_mass
from jaxlgs.lattices.lattice import Lattice, require_lattice
from jaxlgs.theta.closed import has_closed_form
from jaxlgs.theta.mass import mass_in_span
from jaxlgs.theta.routes import automatic_series
from jaxlgs.theta.series import ThetaSeries

_BISECTIONS = 24


def log_flatness_factor(
    lattice: Lattice, sigma: Any, series: ThetaSeries | None = None, *, devices: Devices = None
) -> jax.Array:
    """The logarithm of `flatness_factor`, which neither underflows nor overflows."""
    require_lattice(lattice)
    sigma = checks.positive_array(sigma, "sigma")
    if series is None and sigma.size:
        series = _series_for(lattice, sigma)
    value = mass_in_span(lattice, sigma, None, series, devices).log_flatness
    cause = "series does not cover the flatness factor of this basis at this sigma"
    require_unmarked(value, cause, "call theta_series again for them", error=BudgetError)
    return value


def _series_for(lattice: Lattice, sigma: AnyArray) -> ThetaSeries:
    """A refusal still says what the Gram–Schmidt norms prove."""
    try:
        return automatic_series(lattice, None, sigma, for_flatness=True)
    except BudgetError as error:
        if is_traced(lattice, sigma):
            raise
        least = np.min(sigma)
        widths = least / lattice.gram_schmidt_norms
        log_excess = log_peak_mass(widths, relative=True).sum()
        if log_excess > 1:
            raise
        bound = 1.01 * max(math.expm1(log_excess), 1e-100)
        proved = f"from σ = {least:g} up the Gram–Schmidt norms prove ε ≤ {bound:.3g}, but "
        raise BudgetError(proved + error.cause, *error.remedies[1:]) from None


def flatness_factor(
    lattice: Lattice, sigma: Any, series: ThetaSeries | None = None, *, devices: Devices = None
) -> jax.Array:
    """ε(σ) = volume · mass / sⁿ − 1, with relative accuracy even where it is tiny.

    >>> f"{lgs.flatness_factor(lgs.named_lattice('E8'), 1.0):.3e}"
    '1.718e-15'
    """
    return jnp.exp(log_flatness_factor(lattice, sigma, series, devices=devices))


def smoothing_parameter(
    lattice: Lattice, epsilon: Any, series: ThetaSeries | None = None
) -> jax.Array:
    """The σ at which the flatness factor is `epsilon`. Multiply by √(2π) for s.

    Its derivatives in ε and in the basis come from the implicit function theorem.

    >>> round(float(lgs.smoothing_parameter(lgs.named_lattice("Z1"), 2.0**-32)), 4)
    1.0765
    """
    require_lattice(lattice)
    epsilon = checks.positive_array(epsilon, "epsilon")
    norms = lattice.gram_schmidt_norms
    xp = namespace(norms, epsilon)
    log_epsilon = xp.log(epsilon)
    lower, upper = _bracket(norms, log_epsilon)
    if series is None:
        is_cheap = has_closed_form(lattice, None)
        ends = upper if is_cheap else xp.stack([lower, upper])
        series = automatic_series(lattice, None, ends, for_flatness=True)
    lower = jnp.maximum(as_real(lower), as_real(series.sigma_range[0]))
    upper = jnp.minimum(as_real(upper), as_real(series.sigma_range[1]))

    def excess(log_sigma: jax.Array) -> jax.Array:
        return log_flatness_factor(lattice, jnp.exp(log_sigma), series) - as_real(log_epsilon)

    ends = jax.lax.stop_gradient((jnp.log(lower), jnp.log(upper)))
    sigma = jnp.exp(_decreasing_root(excess, *ends))
    cause = "series does not cover the smoothing parameter"
    require_unmarked(sigma, cause, "plan a wider sigma_range")
    return sigma


def _bracket(norms: AnyArray, log_epsilon: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Widths below and above the root, from the Gram–Schmidt norms alone."""
    xp, n = namespace(norms, log_epsilon), len(norms)
    # The mass is at least 1, and the dual holds a pair of vectors of length 1 / norms[−1].
    by_volume = xp.exp(xp.log(norms).mean() - xp.logaddexp(0, log_epsilon) / n)
    by_last_level = norms[-1] * xp.sqrt(xp.maximum(math.log(2) - log_epsilon, 1e-9) / math.pi)
    # Micciancio and Regev's bound.
    upper = norms.max() * xp.sqrt((math.log(2 * n) + xp.logaddexp(0, -log_epsilon)) / math.pi)
    return 0.99 * xp.maximum(by_volume, by_last_level) / SQRT_2PI, 1.01 * upper / SQRT_2PI


def _decreasing_root(
    function: Callable[[jax.Array], jax.Array], lower: jax.Array, upper: jax.Array
) -> jax.Array:
    """Elementwise roots, NaN where there is none between the ends."""
    Interval = tuple[jax.Array, jax.Array]

    def solve(function: Callable[[jax.Array], jax.Array], _: jax.Array) -> jax.Array:
        def halve(_: int, ends: Interval) -> Interval:
            middle = (ends[0] + ends[1]) / 2
            is_below = function(middle) > 0
            return jnp.where(is_below, middle, ends[0]), jnp.where(is_below, ends[1], middle)

        near, _ = jax.lax.fori_loop(0, _BISECTIONS, halve, (lower, upper))
        value, slope = jax.jvp(function, (near,), (jnp.ones_like(near),))
        return nan_unless(jnp.abs(value / slope) < 1e-4, near - value / slope)  # one Newton step

    def solve_linear(linear: Callable[[jax.Array], jax.Array], value: jax.Array) -> jax.Array:
        return value / linear(jnp.ones_like(value))

    return jax.lax.custom_root(function, lower, solve, solve_linear)
