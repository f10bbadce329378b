"""The compiled loop behind `run_chains`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxlgs.core import checks
from jaxlgs.core.arrays import AnyArray, as_inexact, as_real, nan_unless
from jaxlgs.core.compiling import compiled, tiled
from jaxlgs.core.devices import Tiling, on_cpu
from jaxlgs.core.progress import Bar, is_abandoned
from jaxlgs.core.streams import Stream
from jaxlgs.runner.schedules import Tile, with_counted_loops, with_open_loops
from jaxlgs.samplers.chain import Chain, lanes_first, lanes_last, select_lanes

_BAR = Bar("chains")


class Schedule(NamedTuple):
    first_move: AnyArray
    burn_in: AnyArray
    thin: AnyArray
    num_chains: AnyArray
    ticket: AnyArray  # by which the host says that it was interrupted


class Options(NamedTuple):
    """Static, so that a new value compiles again."""

    num_draws: int
    keep_draws: bool
    observable: Callable[[jax.Array], Any] | None
    progress: bool
    lengths: tuple[int, int] | None  # the burn-in and thinning, unless this surely runs on a CPU
    polling: int  # moves between looks at the ticket, or 0


class _Walk(NamedTuple):
    state: Any
    num_accepted: jax.Array
    num_moved: jax.Array
    totals: Any
    is_stopped: jax.Array


def _add_compensated(total: jax.Array, value: jax.Array) -> jax.Array:
    """Kahan's sum, with the running total and its error stacked on the first axis."""
    corrected = value - total[1]
    result = total[0] + corrected
    return jnp.stack([result, (result - total[0]) - corrected])


def _tiling(count: int, shared: Any, _: Options, mesh: Mesh | None) -> Tiling:
    return shared[1]._tiling(count, mesh)


@tiled(_tiling)
def run_loop(shared: Any, numbers: jax.Array, states: Any, options: Options) -> tuple[Any, ...]:
    """Runs a tile of chains to its end, so that its state stays in cache.

    Gives the first four fields of a `Run`, then the states, all with the chain axis first.
    """
    words, chain, schedule = shared
    first, total_moves = schedule.first_move, schedule.burn_in + schedule.thin * options.num_draws
    num_real = (numbers < schedule.num_chains).sum()

    def advance(walk: _Walk, move: jax.Array, proposal: Any) -> _Walk:
        if options.progress:
            share = jnp.where(move - first < total_moves, num_real, 0)
            _BAR.report(move - first + 1, total_moves, share, schedule.num_chains)
        if options.polling:
            walk = walk._replace(is_stopped=is_abandoned(schedule.ticket, move, options.polling))
        state, info = chain._advance(walk.state, proposal)
        return walk._replace(
            state=state,
            num_accepted=walk.num_accepted + info.is_accepted.astype(jnp.int32),
            num_moved=walk.num_moved + info.has_moved.astype(jnp.int32),
        )

    def observe(positions: jax.Array) -> Any:
        if options.observable is None:
            return None
        return jax.tree.map(as_inexact, jax.vmap(options.observable)(positions))

    def record(walk: _Walk) -> tuple[_Walk, jax.Array | None]:
        positions = walk.state.position.T
        totals = jax.tree.map(_add_compensated, walk.totals, observe(positions))
        return walk._replace(totals=totals), positions if options.keep_draws else None

    counts, shapes = jnp.zeros(numbers.shape, jnp.int32), jax.eval_shape(observe, states.position)
    totals = jax.tree.map(lambda leaf: jnp.zeros((2, *leaf.shape), leaf.dtype), shapes)
    walk = _Walk(lanes_last(states), counts, counts, totals, jnp.array(False))
    tile = Tile(chain, Stream.from_words(words).at_lanes(numbers), advance, record)
    if on_cpu() or options.lengths is None:
        walk, kept = with_open_loops(
            tile, walk, first, schedule.burn_in, schedule.thin, options.num_draws
        )
    else:
        walk, kept = with_counted_loops(tile, walk, first, *options.lengths, options.num_draws)
    kept = states.position[None][:0] if kept is None else kept
    is_valid = chain._plan.is_valid & (first + total_moves > 0)
    is_valid &= ~checks.is_marked(walk.state.position).any(axis=0)
    rates = [as_real(count) / as_real(total_moves) for count in (walk.num_accepted, walk.num_moved)]
    means = jax.tree.map(lambda total: total[0] / options.num_draws, walk.totals)
    marked = jax.vmap(nan_unless)(is_valid, (*rates, means))
    return kept.swapaxes(0, 1), *marked, lanes_first(walk.state)


@compiled("num_chains")
def start_states(chain: Chain, positions: jax.Array, num_chains: int) -> Any:
    """States for positions of shape (num_chains, n), or for one position that all chains share."""
    states = jax.vmap(chain.init)(jnp.atleast_2d(positions))
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (num_chains, *leaf.shape[1:])), states)


@compiled()
def revive_states(chain: Chain, states: Any) -> Any:
    """Keeps stored states bit for bit, unless they were computed for another target."""
    stored, fresh = lanes_last((states, jax.vmap(chain.init)(states.position)))
    is_current = jnp.ones(len(states.position), bool)
    for name, old, new in zip(stored._fields, stored, fresh, strict=True):
        if jnp.issubdtype(new.dtype, jnp.floating) and name not in chain._history_fields:
            is_current &= jnp.atleast_2d(jnp.isclose(old, new, rtol=1e-4, atol=1e-3)).all(axis=0)
    return lanes_first(select_lanes(is_current, stored, fresh))
