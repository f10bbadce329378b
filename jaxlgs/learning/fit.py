"""Fitting σ and the centre to observed points."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxlgs.core.arrays import as_real, matmul
from jaxlgs.core.errors import Refusal
from jaxlgs.core.tracing import require_concrete
from jaxlgs.distribution import LatticeGaussian
from jaxlgs.lattices.distance import distance_in_span
from jaxlgs.lattices.exact import ExactMatrix
from jaxlgs.lattices.frame import Center, Frame
from jaxlgs.lattices.lattice import Lattice
from jaxlgs.theta.mass import mass_in_span, theta_series
from jaxlgs.theta.series import ThetaSeries

_ROUNDS = 12
_STEPS = 60
# At small σ the likelihood has a long, nearly flat ridge, along which float32 would stop short.
_TOLERANCE = 1e-7
# A round moves σ by at most this factor, and the centre by at most this many σ, so that one plan
# of the theta series covers it.
_SIGMA_REACH, _CENTER_REACH = 1.5, 0.75


def fit_gaussian(lattice: Lattice, points: Any) -> LatticeGaussian:
    """The σ and centre of greatest likelihood for lattice points (N, m), by Optax's L-BFGS.

    The centre is sought within the span, as points say nothing of the rest.

    >>> lattice = lgs.named_lattice("Z2")
    >>> draws = lgs.sample(jax.random.key(0), lgs.LatticeGaussian(lattice, 0.4, [0.3, 5]), 50_000)
    >>> fitted = lgs.fit_gaussian(lattice, draws.points)
    >>> round(float(fitted.sigma), 1), fitted.center.round(1).tolist()
    (0.4, [0.3, 5.0])
    """
    require_concrete("fit_gaussian", lattice, points)
    observed = Center.batch(lattice, points)
    frame = Frame.of(lattice).reduced()
    placement, norms = frame.place(observed), frame.levels.norms
    misses = np.abs(placement.residual).max(axis=1)
    rounding = min(1e-6 * np.abs(observed.floats()).max(), 0.1 * norms.min())
    if (misses > 1e-3 * norms.min() + rounding).any():
        raise Refusal(
            f"point {misses.argmax()} is not on the lattice",
            "give points Bx, as rows, and large ones in float64 or from exact_points",
        )

    # The likelihood needs only the mean and the scatter, taken near the origin.
    steps = (placement.anchor - placement.anchor[0]).astype(float)
    nearby, origin = steps @ frame.lattice.basis.T, frame.lattice.exact_points(placement.anchor[0])
    mean, scatter = nearby.mean(axis=0), nearby.var(axis=0).sum()
    if scatter == 0:
        raise Refusal("all the points are equal, so the likelihood grows as σ → 0", "give more")
    sigma, center = max(math.sqrt(scatter / lattice.dimension), norms.min() / 4), mean
    directions, distinct = frame.levels.projector * norms[:, None], np.unique(nearby, axis=0)

    for _ in range(_ROUNDS):
        reach = (sigma / _SIGMA_REACH, sigma * _SIGMA_REACH)
        series = theta_series(lattice, center, reach, center_slack=_CENTER_REACH * sigma)
        with jax.enable_x64(True):
            data = tuple(map(as_real, (sigma, center, directions, mean, scatter)))
            growth, nudge, slope = map(np.float64, _improve(lattice, series, data))
        sigma, center = sigma * math.exp(growth), center + sigma * nudge @ directions
        if _are_all_nearest(frame.lattice, distinct, center):
            raise Refusal(
                "the points are all nearest neighbours of one centre, so the likelihood has no "
                "maximum: it grows as σ → 0",
                "give more points",
            )
        if slope < _TOLERANCE:
            return LatticeGaussian(lattice, sigma, origin + ExactMatrix.of(center).to_numbers())
    raise Refusal(
        "the likelihood has no maximum within reach", "give more, and more varied, points"
    )


def _are_all_nearest(lattice: Lattice, points: np.ndarray, guess: np.ndarray) -> bool:
    """Whether the points lie on a sphere, centred near `guess`, with no lattice point inside."""
    spokes = points - guess
    squares = (spokes**2).sum(axis=1)
    move = np.linalg.lstsq(2 * (spokes - spokes[0]), squares - squares[0], rcond=1e-9)[0]
    radii = np.linalg.norm(spokes - move, axis=1)
    least = radii.max() * (1 - 1e-9)
    return radii.min() > least and distance_in_span(lattice, Center(guess + move)) > least


@functools.partial(jax.jit, static_argnums=0)  # a concrete lattice keeps its closed forms
def _improve(
    lattice: Lattice, series: ThetaSeries, data: tuple[jax.Array, ...]
) -> tuple[jax.Array, ...]:
    """The best log growth of σ and nudge of the centre within reach, and the slope left there."""
    sigma, center, directions, mean, scatter = data

    def loss(move: jax.Array) -> jax.Array:
        width, point = sigma * jnp.exp(move[0]), center + sigma * matmul(move[1:], directions)
        energy = (scatter + ((mean - point) ** 2).sum()) / (2 * width**2)
        return energy + mass_in_span(lattice, width, Center(point), series).log_mass

    def within_reach(free: jax.Array) -> jax.Array:
        nudge = free[1:] / jnp.sqrt(1 + (free[1:] ** 2).sum())
        return 0.99 * jnp.concatenate(
            [math.log(_SIGMA_REACH) * jnp.tanh(free[:1]), _CENTER_REACH * nudge]
        )

    def objective(free: jax.Array) -> jax.Array:
        return loss(within_reach(free))

    optimizer = optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(20))

    def step(
        carry: tuple[jax.Array, Any], _: None
    ) -> tuple[tuple[jax.Array, Any], tuple[jax.Array, ...]]:
        free, state = carry
        move, pull_back = jax.vjp(within_reach, free)
        value, slope = jax.value_and_grad(loss)(move)
        (gradient,) = pull_back(slope)
        updates, state = optimizer.update(
            gradient, state, free, value=value, grad=gradient, value_fn=objective
        )
        return (free + updates, state), (move, jnp.abs(slope).max())

    start = jnp.zeros(1 + len(directions))
    _, (moves, slopes) = jax.lax.scan(step, (start, optimizer.init(start)), length=_STEPS)
    # Past convergence the curvature estimates are rounding noise, so the last step is not the best.
    is_converged = jnp.nanmin(slopes) < _TOLERANCE
    best = jnp.where(is_converged, jnp.nanargmin(slopes), jnp.isfinite(slopes).sum() - 1)
    return moves[best, 0], moves[best, 1:], slopes[best]
