"""One draw round each of many centres: exact, or by rejection under a cap."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxlgs.core import checks
from jaxlgs.core.arrays import (
    AnyArray,
    as_real,
    ceil_divide,
    nan_unless,
    next_power_of_two,
    real_dtype,
    rounded_up,
)
from jaxlgs.core.compiling import tiled
from jaxlgs.core.devices import Devices, Tiling, busy_lanes, on_cpu
from jaxlgs.core.errors import BudgetError, Refusal
from jaxlgs.core.streams import Purpose, Stream, key_words
from jaxlgs.core.tracing import (
    is_outermost,
    is_traced,
    may_all_hold,
    require_concrete,
    to_device,
    without_derivatives,
)
from jaxlgs.distribution import Form, LatticeGaussian
from jaxlgs.klein.envelope import Envelope
from jaxlgs.klein.kernel import sweep
from jaxlgs.klein.readout import Draws, Readout
from jaxlgs.lattices.frame import Center
from jaxlgs.lattices.lattice import Lattice
from jaxlgs.particles.advice import particle_remedy
from jaxlgs.prepare.problem import Problem, prepare
from jaxlgs.rejection.cap import Cap, capped_trials, plan_cap
from jaxlgs.rejection.exact import plan_rejection
from jaxlgs.rejection.limits import capped_remedy, most_trials
from jaxlgs.rejection.uniformity import require_few_over, require_typical_offsets

_ROUNDS = 256
# A tile's last two or three rounds are mostly wasted, so under a cap it gets about this many.
_ROUNDS_A_TILE = 32
_EASIER_TARGET = ("raise sigma", "reduce the basis further (reduce_basis, with a block_size)")


def sample_at_centers(
    key: jax.Array,
    lattice: Lattice,
    sigma: Any,
    centers: Any,
    total_variation: float | None = None,
    *,
    devices: Devices = None,
) -> Draws:
    """A draw for each row of `centers`, of shape (N, m): exact, unless given a `total_variation`.

    Centres share plain rejection. Those that it cannot serve, which far below the smoothing width
    are most, get `sample`'s planning one by one, or under a trace a False in `Draws.is_valid`.

    With `total_variation`, Klein's weight is capped, which in high dimension saves nearly all the
    trials. A draw is then within that distance of exact **on average over centres that are uniform
    modulo the lattice**. Centres that plainly are not, such as zero, are refused, or marked under a
    trace. The lattice and σ must be concrete.

    >>> centers = [[0.1, 2.9], [-4.2, 1e6]]
    >>> lgs.sample_at_centers(jax.random.key(0), lgs.named_lattice("Z2"), 0.05, centers).points
    Array([[ 0.e+00,  3.e+00],
           [-4.e+00,  1.e+06]], dtype=float32)
    """
    form = Form.of(LatticeGaussian(lattice, sigma))
    if total_variation is not None:
        total_variation = _checked_total_variation(total_variation, lattice, sigma)
    size = math.prod(getattr(centers, "shape", ()))
    checks.require_memory(4 * size, "draws at so many centres", "draw them in several calls")
    problem = prepare(
        form._replace(center=Center.batch(lattice, centers), shift=None), may_reduce=True
    )
    words = key_words(key)
    if total_variation is None:
        return _exact_draws(words, problem, None, devices)

    cap = plan_cap(problem, total_variation)
    if cap.trials > most_trials(problem):
        if not _can_plan(words, problem):
            raise _too_costly(problem, total_variation)
    elif cap.total_variation > 0:
        return _capped_draws(words, problem, cap, devices)
    draws = _exact_draws(words, problem, total_variation, devices)
    return dataclasses.replace(draws, total_variation=as_real(0.0), num_over_cap=jnp.int32(0))


def _checked_total_variation(total_variation: Any, lattice: Lattice, sigma: Any) -> float:
    remedy = "close over the lattice, sigma and total_variation, and trace only the key and centres"
    require_concrete("planning for total_variation", total_variation, lattice, sigma, remedy=remedy)
    value = checks.probability(total_variation, "total_variation")
    if value.ndim:
        raise Refusal(f"total_variation must be one number, but has shape {value.shape}")
    return float(value)


def _can_plan(words: jax.Array, problem: Problem) -> bool:
    return is_outermost() and not is_traced(words, problem.widths, problem.placement)


def _exact_draws(
    words: jax.Array, problem: Problem, total_variation: float | None, devices: Devices
) -> Draws:
    offsets = problem.placement.offset
    trials = math.inf if is_traced(problem.widths) else capped_trials(problem, 0.0)
    if _can_plan(words, problem) and trials > most_trials(problem):
        # If the farthest centre is hopeless, say so before sweeping in vain for all of them.
        farthest = int(np.hypot.reduce(offsets / problem.widths, axis=1).argmax())
        _draw_alone(words, problem, farthest, total_variation)
    draws, _ = _reject(words, problem, None, trials, devices)
    return _serve_rest(words, problem, draws, total_variation)


def _capped_draws(words: jax.Array, problem: Problem, cap: Cap, devices: Devices) -> Draws:
    offsets = problem.placement.offset
    is_typical = require_typical_offsets(problem.widths, without_derivatives(offsets))
    draws, is_over = _reject(words, problem, cap.log_height, cap.trials, devices)
    num_over = (is_over & is_typical).sum(dtype=jnp.int32)
    is_valid = require_few_over(cap, num_over, len(offsets)) & is_typical
    draws = _serve_rest(words, problem, draws, cap.total_variation)
    return Draws(
        draws.coefficients,
        nan_unless(is_valid[:, None], draws.points),
        draws.num_trials,
        draws.is_valid & is_valid,
        nan_unless(is_valid, draws.point_error),
        as_real(max(cap.total_variation, float(jnp.finfo(draws.points.dtype).tiny))),
        num_over,
    )


def _serve_rest(
    words: jax.Array, problem: Problem, draws: Draws, total_variation: float | None
) -> Draws:
    """Exact draws, one by one, for the centres that shared rejection left waiting."""
    if may_all_hold(draws.is_valid):
        return draws
    coefficients, points, trials, is_valid, errors = map(np.array, jax.tree.leaves(draws))
    for row in np.flatnonzero(~is_valid).tolist():
        one = _draw_alone(words, problem, row, total_variation)
        coefficients[row], points[row] = np.asarray(one.coefficients), np.asarray(one.points)
        errors[row] = np.asarray(one.point_error)[0]
        trials += float(one.num_trials)
    return Draws(*to_device((coefficients, points, trials, np.ones_like(is_valid), errors)))


def _draw_alone(
    words: jax.Array, problem: Problem, row: int, total_variation: float | None
) -> Draws:
    key = jax.random.fold_in(jax.random.wrap_key_data(words, impl="threefry2x32"), row)
    try:
        return plan_rejection(problem.row(row)).sample(key, 1)
    except BudgetError as error:
        raise _too_costly(problem, total_variation, f"at centre {row}, {error.cause}") from None


def _too_costly(problem: Problem, total_variation: float | None, *causes: str) -> BudgetError:
    """Names a total variation that is affordable, or else the particles."""
    most, asked = most_trials(problem), total_variation or 0.0
    if asked and (cap := plan_cap(problem, asked)).trials > most:
        causes = (
            f"a draw within total variation {asked:.2g} needs about "
            f"10^{cap.log_trials / math.log(10):.1f} Klein trials, and the limit is {most:.2g}",
        )
    remedies = capped_remedy(problem, "pass", asked) or particle_remedy(problem)
    return BudgetError(causes[0], *remedies, *_EASIER_TARGET)


def _reject(
    words: jax.Array, problem: Problem, log_height: float | None, trials: float, devices: Devices
) -> tuple[Draws, jax.Array]:
    """The draws, and which have a weight past the cap. Under one, every centre can be served."""
    offsets = without_derivatives(problem.placement.offset).astype(real_dtype())
    count, (readout, rows) = len(offsets), Readout.of(problem).by_rows()
    cap = as_real(log_height or 0.0), as_real(0.0 if log_height is None else trials)
    shared = _Shared(words, Envelope.plain(problem), readout, np.int32(count), *cap)
    # In powers of two, so that nearby widths share a program.
    trials = 2 ** round(math.log2(min(max(trials, 1), 2**20)))
    is_large = count > busy_lanes(offsets.shape[1])
    return _serve_tile(count, shared, (offsets, rows), trials, devices=devices, is_large=is_large)


class _Shared(NamedTuple):
    words: jax.Array
    envelope: Envelope
    readout: Readout
    num_centers: AnyArray
    log_height: AnyArray  # of the cap, over the largest weight
    sure_trials: AnyArray  # what a draw takes under the cap, or zero


def _tiling(count: int, shared: _Shared, trials: int, mesh: Mesh | None) -> Tiling:
    n = shared.envelope.dimension
    size = busy_lanes(n)
    if on_cpu():  # each round goes through the tile's queue, which must cost less than its sweep
        size *= max(min(_ROUNDS_A_TILE // trials, n // 8, count // (8 * size)), 1)
        size = min(size, max(rounded_up(ceil_divide(count, 8)), 8 * size // trials, 8))
    return Tiling.fixed(count, min(size, rounded_up(count)), mesh)


def _num_lanes(size: int, n: int, trials: int) -> int:
    lanes = busy_lanes(n)
    if not on_cpu():  # where idle lanes cost nothing
        return lanes
    needed = next_power_of_two(size * trials // _ROUNDS_A_TILE)
    return int(np.clip(needed, lanes // 4, lanes))


@tiled(_tiling)
def _serve_tile(shared: _Shared, numbers: jax.Array, items: Any, trials: int) -> tuple[Any, ...]:
    """Each round shares the lanes among the first centres waiting, and each takes its first win."""
    (offsets, rows), plan, size = items, shared.envelope.plan, len(numbers)
    num_lanes = _num_lanes(size, plan.dimension, trials)
    lanes = jnp.arange(num_lanes, dtype=jnp.int32)
    stream = Stream.from_words(shared.words).child(numbers[0]).at_lanes(lanes)
    is_sound = jnp.isfinite(offsets).all(axis=1) & plan.is_valid & (numbers < shared.num_centers)
    most_trials = _ROUNDS * busy_lanes(plan.dimension) + 4 * (size + 16) * shared.sure_trials
    Carry = tuple[jax.Array, jax.Array, jax.Array, jax.Array]

    def try_once(carry: Carry) -> Carry:
        steps, is_over, is_waiting, rounds = carry
        (waiting,) = jnp.nonzero(is_waiting, size=size)
        owners = waiting[lanes % is_waiting.sum(dtype=jnp.int32)]
        own = stream.child(rounds)
        drawn = sweep(plan, own, offsets=offsets[owners].T, prefix=shared.envelope.free_prefix)
        log_ratio = drawn.log_weight - shared.log_height
        is_accepted = own.log_uniform(Purpose.ACCEPT) <= log_ratio
        winners = jax.ops.segment_min(jnp.where(is_accepted, lanes, num_lanes), owners, size)
        served = jnp.where(winners[owners] == lanes, owners, size)
        steps = steps.at[served].set(drawn.steps.T, mode="drop")
        is_over = is_over.at[served].set(log_ratio > 0, mode="drop")
        return steps, is_over, is_waiting & (winners >= num_lanes), rounds + 1

    steps, is_over, is_waiting, rounds = jax.lax.while_loop(
        lambda carry: carry[2].any() & (as_real(carry[3]) * num_lanes < most_trials),
        try_once,
        (jnp.zeros_like(offsets), jnp.zeros_like(is_sound), is_sound, jnp.int32(0)),
    )
    readout = shared.readout._replace(**rows)
    return readout.draws(steps, as_real(rounds) * num_lanes, is_sound & ~is_waiting), is_over
