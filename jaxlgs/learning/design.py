"""Designing a lattice by minimising its flatness factor."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxlgs.core import checks
from jaxlgs.core.arrays import SQRT_2PI, as_real
from jaxlgs.core.tracing import require_concrete
from jaxlgs.lattices.lattice import Lattice
from jaxlgs.theta.flatness import log_flatness_factor
from jaxlgs.theta.mass import theta_series
from jaxlgs.theta.series import ThetaSeries

_BASIS_SLACK = 0.15
_RTOL = 1e-6
_LEARNING_RATE = 0.02


class Design(NamedTuple):
    """The best lattice found, at unit volume, and each start's log flatness factor by step."""

    lattice: Lattice
    log_flatness: np.ndarray


def design_lattice(
    key: jax.Array,
    dimension: int,
    sigma: float = 1 / SQRT_2PI,
    num_starts: int = 4,
    num_steps: int = 300,
) -> Design:
    """The flattest lattice of unit volume at width σ that Adam finds from a few random bases.

    The theta series is planned again whenever the basis leaves what the last plan covers.

    >>> design = lgs.design_lattice(jax.random.key(0), dimension=2, num_starts=1)
    >>> (np.linalg.norm(design.lattice.basis, axis=0) ** 2 * 3**0.5).round(2).tolist()
    [2.0, 2.0]
    """
    require_concrete("design_lattice", key, sigma)
    dimension = checks.count(dimension, "dimension")
    sigma = float(checks.positive_scalar(sigma, "sigma"))
    num_starts = checks.count(num_starts, "num_starts")
    num_steps = checks.count(num_steps, "num_steps")
    starts = np.asarray(jax.random.normal(key, (num_starts, dimension, dimension)))
    lattices, histories = zip(*(_descend(start, sigma, num_steps) for start in starts), strict=True)
    return Design(
        lattices[int(np.argmin([history[-1] for history in histories]))], np.array(histories)
    )


def _at_unit_volume(basis: Any) -> Lattice:
    lattice = Lattice.from_columns(basis, reduce=True)
    return lattice.scaled(math.exp(-lattice.log_volume / lattice.dimension))


def _descend(start: np.ndarray, sigma: float, num_steps: int) -> tuple[Lattice, list[float]]:
    basis = as_real(_at_unit_volume(start).basis)
    rates = np.asarray(
        optax.cosine_decay_schedule(_LEARNING_RATE, num_steps)(jnp.arange(num_steps))
    )

    def plan(basis: jax.Array) -> ThetaSeries:
        lattice = Lattice.from_columns(basis)
        return theta_series(lattice, None, (sigma, sigma), _RTOL, basis_slack=_BASIS_SLACK)

    series, state, history = plan(basis), _ADAM.init(basis), []
    for rate in rates:
        result = _step(basis, state, series, sigma, rate)
        if np.isnan(result[2]):
            series = plan(basis)
            result = _step(basis, state, series, sigma, rate)
        basis, state, value = result
        history.append(float(value))
    return _at_unit_volume(basis), history


# A short memory for the gradient's size, which falls by orders of magnitude on the way.
_ADAM = optax.scale_by_adam(b2=0.95)


@jax.jit
def _step(
    basis: jax.Array, state: Any, series: ThetaSeries, sigma: jax.Array, rate: jax.Array
) -> tuple[jax.Array, Any, jax.Array]:
    def normalised(basis: jax.Array) -> jax.Array:
        return basis * jnp.exp(-Lattice.from_columns(basis).log_volume / len(basis))

    def loss(basis: jax.Array) -> jax.Array:
        return log_flatness_factor(Lattice.from_columns(normalised(basis)), sigma, series)

    value, gradient = jax.value_and_grad(loss)(basis)
    direction, state = _ADAM.update(gradient, state)
    return normalised(basis - rate * direction), state, value
