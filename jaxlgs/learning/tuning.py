"""Tuning SMK's proposal width."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxlgs.core import checks
from jaxlgs.core.arrays import as_real
from jaxlgs.core.compiling import compiled
from jaxlgs.core.errors import Refusal
from jaxlgs.core.streams import Stream, key_words
from jaxlgs.core.tracing import require_concrete
from jaxlgs.distribution import Form, LatticeGaussian
from jaxlgs.integers.normalizer import log_level_mass
from jaxlgs.klein.kernel import sweep
from jaxlgs.klein.plan import KleinPlan, plan_klein
from jaxlgs.rejection.exact import sample

_GRID = 24


def tune_smk(
    key: jax.Array, target: LatticeGaussian, num_steps: int = 200, num_samples: int = 4096
) -> float:
    """The `proposal_sigma` at which `smk` makes the largest mean squared jump.

    Starts from the best of a coarse grid, then follows a score-function gradient with Adam.

    >>> target = lgs.LatticeGaussian(lgs.named_lattice("Z1"), sigma=10.0)
    >>> bool(20 < lgs.tune_smk(jax.random.key(0), target) < 29)
    True
    """
    require_concrete("tune_smk", key, target)
    num_steps, form = checks.count(num_steps, "num_steps"), Form.of(target)
    draws_key, jumps_key = jax.random.split(key)
    draws = sample(draws_key, target, checks.count(num_samples, "num_samples", minimum=2))
    deviations = -form.deviations(draws.coefficients).T

    sigma, norms = float(form.sigma), form.frame.levels.norms
    # The best continuous walk has width 2.4σ / √n, and a narrow one must still leave its point.
    ends = sigma / len(norms) ** 0.5, max(4 * sigma, np.median(norms))
    grid = as_real(np.log(np.geomspace(ends[0], ends[1], _GRID) / sigma))
    plan = plan_klein(target, np.asarray(ends[1]))
    inputs = key_words(jumps_key), plan, as_real(sigma / norms), as_real(deviations), grid
    log_ratio, jump = _climb(*inputs, num_steps)
    if not jump > 0:
        raise Refusal(
            "no width makes SMK move here: one point holds nearly all the mass", "use sample"
        )
    return sigma * float(np.exp(log_ratio))


@compiled("num_steps")
def _climb(
    words: jax.Array,
    plan: KleinPlan,
    widths: jax.Array,
    deviations: jax.Array,
    grid: jax.Array,
    num_steps: int,
) -> tuple[jax.Array, jax.Array]:
    """The best log(σ̄ / σ), and the best mean squared jump on the grid."""
    stream = Stream.from_words(words).at_lanes(jnp.arange(deviations.shape[1]))

    def mean_squared_jump(log_ratio: jax.Array, number: jax.Array) -> jax.Array:
        proposal = (widths * jnp.exp(log_ratio))[:, None]
        centred = plan.centred()._replace(
            table=plan.table_for(jax.lax.stop_gradient(proposal[:, 0]))
        )
        jumps = sweep(centred, stream.child(number)).deviations
        log_accept = -(jumps * (2 * deviations + jumps) / widths[:, None] ** 2).sum(axis=0) / 2
        gains = ((jumps / widths[:, None]) ** 2).sum(axis=0) * jnp.exp(jnp.minimum(log_accept, 0))
        log_prob = -((jumps / proposal) ** 2 / 2 + log_level_mass(proposal, jumps)).sum(axis=0)
        return (jax.nn.softmax(log_prob - jax.lax.stop_gradient(log_prob)) * gains).sum()

    jumps = jax.lax.map(lambda log_ratio: mean_squared_jump(log_ratio, jnp.int32(0)), grid)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, num_steps))

    def step(carry: tuple[jax.Array, Any], number: jax.Array) -> tuple[tuple[jax.Array, Any], None]:
        log_ratio, state = carry
        updates, state = optimizer.update(
            -jax.grad(mean_squared_jump)(log_ratio, number) / jumps.max(), state
        )
        return (jnp.clip(log_ratio + updates, grid[0], grid[-1]), state), None

    start = grid[jumps.argmax()]
    (log_ratio, _), _ = jax.lax.scan(
        step, (start, optimizer.init(start)), 1 + jnp.arange(num_steps)
    )
    return log_ratio, jumps.max()
