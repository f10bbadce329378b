"""Klein's algorithm as users call it."""

import dataclasses
from typing import Any

import jax
from jax.sharding import Mesh

from jaxlgs.core import checks
from jaxlgs.core.arrays import as_real, expand_like, namespace, nan_unless
from jaxlgs.core.compiling import tiled
from jaxlgs.core.devices import Devices, Tiling, busy_lanes
from jaxlgs.core.streams import Stream, key_words
from jaxlgs.core.tracing import alike
from jaxlgs.distribution import Form, LatticeGaussian
from jaxlgs.integers.normalizer import log_mass_over_nearest
from jaxlgs.klein.kernel import sweep
from jaxlgs.klein.readout import Draws, Readout, checked_num_samples
from jaxlgs.prepare.problem import prepare


def klein_sample(
    key: jax.Array, target: LatticeGaussian, num_samples: int, *, devices: Devices = None
) -> Draws:
    """Klein's algorithm (Algorithm 1 of Wang and Ling), on the basis as given.

    Its law is `klein_log_prob`, which is close to the target only above `klein_threshold`.
    Use `sample` for the target itself.

    >>> target = lgs.LatticeGaussian(lgs.named_lattice("D4"), sigma=2.0)
    >>> lgs.klein_sample(jax.random.key(0), target, 1000).points.shape
    (1000, 4)
    """
    problem = prepare(Form.of(target))
    plan, readout = problem.plan, Readout.of(problem)
    num_samples = checked_num_samples(num_samples, readout)
    shared, is_large = (key_words(key), plan, readout), num_samples > busy_lanes(plan.dimension)
    draws = _draw(num_samples, shared, None, None, devices=devices, is_large=is_large)
    return dataclasses.replace(draws, num_trials=as_real(num_samples))


def _tiling(count: int, shared: Any, _: None, mesh: Mesh | None) -> Tiling:
    return Tiling.for_cores(count, shared[1].dimension, 1, mesh)


@tiled(_tiling)
def _draw(shared: Any, lanes: jax.Array, *_: None) -> Draws:
    words, plan, readout = shared
    steps = sweep(plan, Stream.from_words(words).at_lanes(lanes)).steps
    return readout.draws(steps.T, 0, plan.is_valid)


def klein_log_prob(target: LatticeGaussian, coefficients: Any) -> jax.Array:
    """The log-probability that `klein_sample` draws coefficients of shape (..., n).

    >>> target = lgs.LatticeGaussian(lgs.named_lattice("E8"), sigma=(2 * math.pi) ** -0.5)
    >>> round(float(jnp.exp(lgs.klein_log_prob(target, [0] * 8))), 5)
    0.30405
    """
    form = Form.of(target)
    deviations, widths = alike(form.deviations(coefficients), form.sigma / form.frame.levels.norms)
    widths = expand_like(widths, deviations)
    # Each term is measured from the nearest integer's, as the two are huge at small σ.
    steps = namespace(deviations).round(deviations)
    excess = steps * (deviations - steps / 2) / widths / widths
    terms = excess + log_mass_over_nearest(widths, deviations)
    return nan_unless(checks.is_positive(form.sigma), as_real(-terms.sum(axis=-1)))
