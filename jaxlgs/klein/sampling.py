"""Klein's algorithm as users call it."""

from typing import Any

import jax
from jax.sharding import Mesh

from jaxlgs.core import checks
from jaxlgs.core.arrays import as_real, expand_like, namespace, nan_unless
from jaxlgs.core.compiling import program
from jaxlgs.core.devices import Devices, Tiling, busy_lanes, tile_lanes
from jaxlgs.core.streams import Stream, key_words
from jaxlgs.core.tracing import alike
from jaxlgs.distribution import Form, LatticeGaussian
from jaxlgs.integers.normalizer import log_mass_over_nearest
from jaxlgs.klein.kernel import sweep
from jaxlgs.klein.plan import KleinPlan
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
    inputs = key_words(key), plan, readout, num_samples
    return _draw(*inputs, devices=devices, is_large=num_samples > busy_lanes(plan.dimension))


@program("num_samples")
def _draw(
    words: jax.Array, plan: KleinPlan, readout: Readout, num_samples: int, mesh: Mesh | None
) -> Draws:
    def on_tile(shared: Any, lanes: jax.Array, _: None) -> tuple[jax.Array, ...]:
        words, plan, readout = shared
        steps = sweep(plan, Stream.from_words(words).at_lanes(lanes)).steps
        draws = readout.draws(steps.T, 0, plan.is_valid)
        return draws.coefficients, draws.points, draws.is_valid, draws.point_error

    tiling = Tiling.of(num_samples, tile_lanes(plan.dimension), mesh)
    coefficients, points, is_valid, point_error = tiling.map(on_tile, (words, plan, readout))
    return Draws(coefficients, points, as_real(num_samples), is_valid, point_error)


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
