"""Expectations under the lattice Gaussian, and their derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxlgs.core import checks
from jaxlgs.core.arrays import as_inexact, as_real, matmul, nan_unless, with_value
from jaxlgs.core.tracing import is_traced, known_or, known_value
from jaxlgs.distribution import Form, LatticeGaussian
from jaxlgs.lattices.frame import Center, whitened
from jaxlgs.rejection.exact import sample
from jaxlgs.theta.mass import automatic_series, mass_in_span, require_covered
from jaxlgs.theta.series import ThetaSeries


def _frozen(target: LatticeGaussian) -> LatticeGaussian:
    """The target without derivatives, and concrete where `jax.grad` alone traced it."""
    if not is_traced(target):
        return target
    frozen = jax.tree.map(
        lambda leaf: (
            jax.lax.stop_gradient(leaf) if known_value(leaf) is None else known_value(leaf)
        ),
        target,
    )
    # A concrete lattice keeps its exact entries and cached plans.
    vars(frozen)["lattice"] = known_or(target.lattice, frozen.lattice)
    frozen._exact_center = target._exact_center
    return frozen


def expectation(
    key: jax.Array, function: Callable[[jax.Array], Any], target: LatticeGaussian, num_samples: int
) -> Any:
    """The mean of `function(point)` over exact draws, differentiable in the target and in f.

    Its gradient is the unbiased estimate of ∇E[f] = E[∇f] + Cov(f, ∇ log ρ), which needs no
    normaliser. The covariance subtracts the mean of f, which keeps its variance low.

    >>> def second_moment(sigma):
    ...     target = lgs.LatticeGaussian(lgs.named_lattice("Z1"), sigma)
    ...     return lgs.expectation(jax.random.key(0), lambda v: v @ v, target, 100_000)
    >>> round(float(jax.grad(second_moment)(2.0)))
    4
    """
    num_samples = checks.count(num_samples, "num_samples", minimum=2)
    draws = sample(key, _frozen(target), num_samples)
    points, shares = draws.points, jnp.full(num_samples, 1 / num_samples)
    if is_traced(target):
        moving = matmul(as_real(draws.coefficients), as_real(target.lattice.basis).T)
        points = with_value(moving + as_real(target.shift)[None], points)
        frame, sigma, center, _ = Form.of(target)
        residuals = frame.residual(Center(*center.on_device()), draws.coefficients)
        scaled = frame.whiten(residuals) / as_real(sigma)
        log_rho = -(scaled**2).sum(axis=1) / 2
        # Equal shares whose derivatives are the centred score, with Bessel's correction.
        tilted = jax.nn.softmax(log_rho - jax.lax.stop_gradient(log_rho))
        shares = with_value(tilted * (num_samples / (num_samples - 1)), shares)

    def average(values: jax.Array) -> jax.Array:
        values = as_inexact(values)
        baseline = jax.lax.stop_gradient(values.mean(axis=0))
        weights = shares.reshape(-1, *[1] * baseline.ndim).astype(values.dtype)
        return nan_unless(
            draws.is_valid.all(), baseline + (weights * (values - baseline[None])).sum(axis=0)
        )

    return jax.tree.map(average, jax.vmap(function)(points))


class Moments(NamedTuple):
    mean: jax.Array
    covariance: jax.Array


def moments(target: LatticeGaussian, series: ThetaSeries | None = None) -> Moments:
    """The exact mean and covariance of the points, from two derivatives of the log mass.

    In the span, mean = c + σ²∇ log ρ and covariance = σ²I + σ⁴∇² log ρ, with ∇ in the centre.

    >>> target = lgs.LatticeGaussian(lgs.named_lattice("Z1"), sigma=0.1, center=[0.5])
    >>> [round(moment.item(), 4) for moment in lgs.moments(target)]
    [0.5, 0.25]
    """
    form = Form.of(target)
    frame, sigma = form.frame.short(), form.sigma
    placement, norms = frame.place(form.center), frame.levels.norms
    lattice = whitened(frame.lattice if series is None else target.lattice, frame.whitening)
    unit_steps = matmul(frame.lattice.basis, frame.levels.inverse_coupling)
    in_span = matmul(unit_steps, placement.offset)
    residual = frame.whiten(in_span)
    if series is None:
        series = automatic_series(lattice, Center(residual), sigma)
    # Nudges run along the Gram–Schmidt directions, in units of σ.
    nudges = unit_steps * (sigma / norms)[None, :]
    to_points, directions = as_real(nudges), as_real(frame.whiten(nudges.T))

    def log_mass_at(nudge: jax.Array) -> jax.Array:
        moved = Center(as_real(residual) + matmul(nudge, directions))
        return mass_in_span(lattice, sigma, moved, series).log_mass

    origin = jnp.zeros(lattice.dimension)
    slope, curvature = jax.linearize(jax.grad(log_mass_at), origin)
    require_covered(slope)
    spread = jnp.eye(len(origin)) + jax.lax.map(curvature, jnp.eye(len(origin)))

    anchor = as_real(frame.points(placement.anchor, form.shift))
    covariance = matmul(to_points, matmul((spread + spread.T) / 2, to_points.T))
    return Moments(anchor + (as_real(in_span) + matmul(to_points, slope)), covariance)
