"""The quantile function of a wide discrete Gaussian, as a polynomial in a normal quantile.

By the Euler–Maclaurin formula, P(X ≤ k) = G(k + ½ − c) with G = (D/2) / sinh(D/2) · Φ(·/σ), where
D differentiates. So X = round(c + G⁻¹(u)) for uniform u. Lagrange inversion gives G⁻¹(Φ(z)) as
σ(z + p₁(z)/σ² + p₂(z)/σ⁴ + …) with odd polynomials pₖ. One uniform is enough, at any width.
"""

import functools
import math
import statistics

import flint
import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core.arrays import AnyArray


@functools.cache
def correction_series(order: int) -> np.ndarray:
    """Entry [k, j] is the coefficient of z²ʲ⁺¹ / σ²ᵏ in G⁻¹(Φ(z)) / σ, for k up to `order`."""
    ring = flint.fmpq_mpoly_ctx.get(("inverse_variance", "z"))
    inverse_variance, z = ring.gens()
    cutoff = inverse_variance ** (order + 1)

    # G − Φ = φ · excess. Each derivative of φ · p is φ · (p′ − z p).
    excess, derivative = ring.constant(0), -z
    for k in range(1, order + 1):
        weight = (2 - 4**k) * flint.fmpq.bernoulli(2 * k) / (4**k * math.factorial(2 * k))
        excess += weight * inverse_variance**k * derivative
        for _ in range(2):
            derivative = derivative.derivative(1) - z * derivative

    series, power = z, ring.constant(1)
    for degree in range(1, order + 1):
        power = (-power * excess / degree) % cutoff
        term = power
        for j in range(degree - 1, 0, -1):
            term = term.derivative(1) - j * z * term
        series = series + term

    table = np.zeros((order + 1, order))
    for (k, exponent), coefficient in series.terms():
        table[int(k), int(exponent) // 2] = float(coefficient)
    return table


def horner(coefficients: AnyArray, argument: jax.Array) -> jax.Array:
    """Σₖ coefficients[k] · argumentᵏ, unrolled so that it fuses."""
    total = coefficients[len(coefficients) - 1]
    for k in range(len(coefficients) - 2, -1, -1):
        total = total * argument + coefficients[k]
    return total


_ROOT_SHIFT, _ROOT_MIDDLE, _ROOT_HALF_RANGE = 4.0, 3.53, 1.53


@functools.cache
def _float32_fit() -> list[float]:
    """z / (1 − tail) as a polynomial in √(4 − log(tail · (2 − tail))), for tails above 2⁻³²."""

    def ratio(scaled_root: AnyArray) -> AnyArray:
        log_product = _ROOT_SHIFT - (scaled_root * _ROOT_HALF_RANGE + _ROOT_MIDDLE) ** 2
        inside = np.sqrt(-np.expm1(log_product))
        quantile = np.vectorize(statistics.NormalDist().inv_cdf)  # SciPy is slow to import
        return -quantile(np.exp(log_product) / (1 + inside) / 2) / inside

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(ratio, 17)).tolist()


def normal_quantile(signed_uniform: jax.Array) -> jax.Array:
    """A standard normal with the uniform's sign, whose two-sided tail is its magnitude."""
    tail = jnp.abs(signed_uniform)
    if tail.dtype == jnp.float32:
        # `erf_inv` loses the far tail in float32, and `ndtri` costs twice the rest of a draw.
        root = jnp.sqrt(_ROOT_SHIFT - jnp.log(tail * (2 - tail)))
        size = (1 - tail) * horner(_float32_fit(), (root - _ROOT_MIDDLE) * (1 / _ROOT_HALF_RANGE))
    else:
        size = -jax.scipy.special.ndtri(tail / 2)
    return jnp.where(signed_uniform < 0, -size, size)
