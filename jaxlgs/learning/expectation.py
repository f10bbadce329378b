"""Expectations under the lattice Gaussian, and their derivatives."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core import checks
from jaxlgs.core.arrays import (
    AnyArray,
    as_inexact,
    as_real,
    matmul,
    nan_unless,
    real_dtype,
    with_value,
)
from jaxlgs.core.errors import BudgetError
from jaxlgs.core.tracing import alike, is_traced, known_or, known_value, require_unmarked
from jaxlgs.distribution import Form, LatticeGaussian
from jaxlgs.lattices.frame import Center, Frame, whitened
from jaxlgs.lattices.lattice import Lattice
from jaxlgs.rejection.exact import sample
from jaxlgs.theta.closed import has_closed_form
from jaxlgs.theta.mass import mass_in_span, require_covered
from jaxlgs.theta.planning import MAX_TERMS
from jaxlgs.theta.routes import RTOL, automatic_series, plan_listed
from jaxlgs.theta.schedule import Request, Slack
from jaxlgs.theta.series import ThetaSeries

_DEEPEST = 680.0  # exp(−680) times the usual rtol is still a float64
_MOST_FORWARD = 32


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
        # Measured from the first draw, as a term common to all would swamp their differences.
        x = draws.coefficients if is_traced(draws) else np.asarray(draws.coefficients)
        start, steps = frame.residual(center, x[:1]), frame.points(x - x[:1])
        gaps, sums = (as_real(frame.whiten(v)) / as_real(sigma) for v in (steps, steps - 2 * start))
        log_rho = -(gaps * sums).sum(axis=1) / 2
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
    """The exact mean and covariance of the points.

    Sums are taken about the likeliest point, so a tiny variance keeps its digits. With `series`,
    or where listing that point's neighbours is past the budget, terms below `rtol` are left out.

    >>> target = lgs.LatticeGaussian(lgs.named_lattice("Z1"), sigma=0.1, center=[0.5])
    >>> [round(moment.item(), 4) for moment in lgs.moments(target)]
    [0.5, 0.25]
    """
    form = Form.of(target)
    frame, sigma = form.frame.short(), form.sigma
    placement = frame.place(form.center)
    lattice = whitened(frame.lattice if series is None else target.lattice, frame.whitening)
    unit_steps = matmul(frame.lattice.basis, frame.levels.inverse_coupling)
    in_span = matmul(unit_steps, placement.offset)
    center = Center(frame.whiten(placement.residual))
    if lattice.dimension < lattice.ambient_dimension:
        center = Center(frame.whiten(in_span))
    plan = _deep_series(lattice, center, sigma) if series is None else series
    is_covered = ~jnp.isnan(mass_in_span(lattice, sigma, center, plan).log_rest)
    anchor = frame.points(placement.anchor, form.shift)

    listing = plan._listing(lattice, center, sigma)
    if listing is None:
        to_points = unit_steps * (sigma / frame.levels.norms)[None, :]
        mean, covariance = _differentiated(lattice, sigma, center, plan, frame.whiten(to_points.T))
        anchor = anchor + in_span
    else:
        mean, covariance = listing.moments(sigma / listing.unit)
        given = Frame.of(frame.lattice if series is None else target.lattice)
        levels = listing.frame.levels
        basis = given.points(listing.in_given_basis(np.eye(lattice.dimension, dtype=int))).T
        to_points = matmul(basis, levels.inverse_coupling) * (listing.unit / levels.norms)[None, :]
        anchor = anchor + given.points(listing.in_given_basis(listing.anchor))
    anchor, to_points, mean, covariance = alike(anchor, to_points, mean, covariance)
    covariance = matmul(to_points, matmul(covariance, to_points.T))
    result = as_real(anchor + matmul(to_points, mean)), as_real((covariance + covariance.T) / 2)
    return Moments(*nan_unless(is_covered, result))


def entropy(target: LatticeGaussian, series: ThetaSeries | None = None) -> jax.Array:
    """−Σ p log p in nats: the rate of a lattice code that is shaped by this Gaussian.

    It is log ρ + E‖v − c‖² / 2σ², from the series of `log_mass`, and as differentiable.

    >>> coin = lgs.LatticeGaussian(lgs.named_lattice("Z1"), sigma=0.05, center=[0.5])
    >>> round(float(lgs.entropy(coin)) / math.log(2), 4)
    1.0
    """
    form = Form.of(target)
    lattice, center = form.spherical()
    plan = automatic_series(lattice, center, form.sigma) if series is None else series
    mass_in_span(lattice, form.sigma, center, plan)  # raises while σ may still be concrete

    # The nearest point's term cancels from the two parts, so only the rest is differentiated.
    def log_rest(sigma: jax.Array) -> jax.Array:
        return mass_in_span(lattice, sigma, center, plan).log_rest

    sigma = as_real(form.sigma)
    value, slope = jax.jvp(log_rest, (sigma,), (sigma,))
    cause = f"sigma is beyond the range of {real_dtype()}"
    require_unmarked(value + slope, cause, *checks.float64_or("scale the lattice"))
    return value + slope / 2


def _deep_series(lattice: Lattice, center: Center, sigma: AnyArray) -> ThetaSeries:
    """A plan that reaches the likeliest point's neighbours, unless their share underflows."""
    if is_traced(lattice, center, sigma) or has_closed_form(lattice, center):
        return automatic_series(lattice, center, sigma)
    frame, width = Frame.of(lattice).reduced(), float(sigma)
    steps, residual = frame.lattice.basis.T / width, frame.place(center).residual / width
    depths = (steps**2).sum(axis=1) / 2 - np.abs(steps @ residual)
    underflow = min(-math.log(np.finfo(real_dtype()).tiny), _DEEPEST)
    depth = min(depths[depths < 4 * underflow].max(initial=0), underflow)
    try:
        with jax.core.eval_context():
            request = Request((width, width), RTOL * math.exp(-depth), MAX_TERMS, Slack())
            return plan_listed(lattice, center, request)
    except BudgetError:
        return automatic_series(lattice, center, sigma)


def _differentiated(
    lattice: Lattice, sigma: AnyArray, center: Center, series: ThetaSeries, directions: AnyArray
) -> tuple[jax.Array, jax.Array]:
    """The mean less the centre, and the covariance, along `directions` of length σ.

    They are ∇ log ρ and I + ∇² log ρ. Where a closed form keeps its nearest point's term apart,
    that term cancels I exactly, and the rest holds all the digits of a small variance.
    """
    origin, identity = jnp.zeros(lattice.dimension), jnp.eye(lattice.dimension)

    def parts(nudge: jax.Array) -> jax.Array:
        moved = Center(as_real(center.value) + matmul(nudge, as_real(directions)))
        mass = mass_in_span(lattice, sigma, moved, series)
        return jnp.stack([mass.log_rest, mass.lead / 2])

    # Reverse mode is quicker, but adds small terms to large ones before those cancel.
    jacobian = jax.jacfwd if lattice.dimension <= _MOST_FORWARD else jax.jacrev
    slopes, curvature = jax.linearize(jacobian(parts), origin)
    require_covered(slopes)
    rest, lead = jax.lax.map(curvature, identity).swapaxes(0, 1)
    lead = jnp.where(
        abs(lead - lead.round()) < 2**10 * jnp.finfo(lead.dtype).eps, lead.round(), lead
    )
    return slopes[0] - slopes[1], rest + (identity - lead)
