"""One exact draw round each of many centres."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxlgs.core.arrays import as_real
from jaxlgs.core.compiling import program
from jaxlgs.core.devices import Devices, Tiling, busy_lanes
from jaxlgs.core.streams import Purpose, Stream, key_words
from jaxlgs.core.tracing import known_or, to_device
from jaxlgs.distribution import Form, LatticeGaussian
from jaxlgs.klein.envelope import Envelope
from jaxlgs.klein.kernel import sweep
from jaxlgs.klein.readout import Draws, Readout
from jaxlgs.lattices.frame import Center
from jaxlgs.lattices.lattice import Lattice
from jaxlgs.prepare.problem import prepare
from jaxlgs.rejection.exact import plan_rejection

_ROUNDS = 256


def sample_at_centers(
    key: jax.Array, lattice: Lattice, sigma: Any, centers: Any, *, devices: Devices = None
) -> Draws:
    """An exact draw for each row of `centers`, of shape (N, m).

    Centres share plain rejection. Those that it cannot serve, which far below the smoothing width
    are most, get `sample`'s planning one by one, or under a trace a False in `Draws.is_valid`.

    >>> centers = [[0.1, 2.9], [-4.2, 1e6]]
    >>> lgs.sample_at_centers(jax.random.key(0), lgs.named_lattice("Z2"), 0.05, centers).points
    Array([[ 0.e+00,  3.e+00],
           [-4.e+00,  1.e+06]], dtype=float32)
    """
    form = Form.of(LatticeGaussian(lattice, sigma))._replace(center=Center.batch(lattice, centers))
    problem = prepare(form, may_reduce=True)
    offsets = jax.lax.stop_gradient(as_real(problem.placement.offset))
    inputs = key_words(key), Envelope.plain(problem), Readout.of(problem), offsets
    is_large = len(offsets) > busy_lanes(lattice.dimension)
    draws = _reject_together(*inputs, devices=devices, is_large=is_large)
    if known_or(draws.is_valid.all(), True):
        return draws

    coefficients, points, trials, is_valid, errors = map(np.array, jax.tree.leaves(draws))
    for row in np.flatnonzero(~is_valid).tolist():
        own_key = jax.random.fold_in(jax.random.wrap_key_data(inputs[0], impl="threefry2x32"), row)
        one = plan_rejection(problem.row(row)).sample(own_key, 1)
        coefficients[row], points[row] = np.asarray(one.coefficients), np.asarray(one.points)
        errors[row] = np.asarray(one.point_error)[0]
        trials += float(one.num_trials)
    return Draws(*to_device((coefficients, points, trials, np.ones_like(is_valid), errors)))


def _serve_tile(shared: Any, numbers: jax.Array, offsets: jax.Array) -> tuple[jax.Array, ...]:
    """Each round shares the lanes among the centres still waiting, and each takes its first win."""
    words, (plan, _, free_prefix) = shared
    size, lanes = len(offsets), jnp.arange(busy_lanes(plan.dimension), dtype=jnp.int32)
    stream = Stream.from_words(words).child(numbers[0]).at_lanes(lanes)
    is_sound = jnp.isfinite(offsets).all(axis=1) & plan.is_valid
    Carry = tuple[jax.Array, jax.Array, jax.Array]

    def try_once(carry: Carry) -> Carry:
        steps, is_waiting, rounds = carry
        (waiting,) = jnp.nonzero(is_waiting, size=size)
        owners = waiting[lanes % is_waiting.sum(dtype=jnp.int32)]
        trials = stream.child(rounds)
        drawn = sweep(plan, trials, offsets=offsets[owners].T, prefix=free_prefix)
        is_accepted = trials.log_uniform(Purpose.ACCEPT) <= drawn.log_weight
        winners = jax.ops.segment_min(jnp.where(is_accepted, lanes, len(lanes)), owners, size)
        has_won = winners < len(lanes)
        steps = jnp.where(has_won[:, None], drawn.steps.T[jnp.where(has_won, winners, 0)], steps)
        return steps, is_waiting & ~has_won, rounds + 1

    steps, is_waiting, rounds = jax.lax.while_loop(
        lambda carry: carry[1].any() & (carry[2] < _ROUNDS),
        try_once,
        (jnp.zeros_like(offsets), is_sound, jnp.int32(0)),
    )
    return steps, is_sound & ~is_waiting, jnp.full(size, as_real(rounds) * len(lanes) / size)


@program()
def _reject_together(
    words: jax.Array, envelope: Envelope, readout: Readout, offsets: jax.Array, mesh: Mesh | None
) -> Draws:
    tiling = Tiling.fixed(len(offsets), busy_lanes(offsets.shape[1]), mesh)
    steps, is_valid, trials = tiling.map(_serve_tile, (words, envelope), offsets)
    return readout.draws(steps, jnp.round(trials.sum()), is_valid)
