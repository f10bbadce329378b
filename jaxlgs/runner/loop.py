"""The compiled loop behind `run_chains`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxlgs.core import checks
from jaxlgs.core.arrays import as_inexact, as_real, nan_unless
from jaxlgs.core.compiling import compiled, program
from jaxlgs.core.devices import Tiling
from jaxlgs.core.progress import Bar
from jaxlgs.core.streams import Stream
from jaxlgs.samplers.chain import Chain, lanes_first, lanes_last, select_lanes

_MOST_MOVES_AHEAD = 256
_BAR = Bar("chains")


class Schedule(NamedTuple):
    """Traced, so that another length of burn-in or thinning compiles nothing."""

    first_move: jax.Array
    burn_in: jax.Array
    thin: jax.Array


class Options(NamedTuple):
    num_chains: int
    num_draws: int
    keep_draws: bool
    observable: Callable[[jax.Array], Any] | None
    progress: bool


class _Walk(NamedTuple):
    state: Any
    num_accepted: jax.Array
    num_moved: jax.Array
    ahead: Any  # proposals drawn in advance
    ahead_until: jax.Array


def _mover(
    chain: Chain, stream: Stream, first_move: jax.Array
) -> tuple[Callable[[jax.Array, _Walk], _Walk], Any]:
    """A function that makes the move with a given number, and an empty store of proposals.

    With few chains, one sweep draws the proposals of many moves, to keep its vectors long.
    """
    lanes = stream.lane.size
    count = min(chain._tile_lanes // lanes, _MOST_MOVES_AHEAD)

    def draw_ahead(move: jax.Array) -> Any:
        return jax.tree.map(
            lambda leaf: jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], count, lanes), -2, 0),
            chain._propose(stream.children(move, count)),
        )

    def move_once(move: jax.Array, walk: _Walk) -> _Walk:
        if walk.ahead is None:
            proposal = chain._propose(stream.child(move))
        else:
            # A loop of at most one pass, because `cond` would copy the store on every move.
            ahead, until = jax.lax.while_loop(
                lambda store: store[1] <= move,
                lambda store: (draw_ahead(store[1]), store[1] + count),
                (walk.ahead, walk.ahead_until),
            )
            proposal = jax.tree.map(lambda leaf: leaf[move - (until - count)], ahead)
            walk = walk._replace(ahead=ahead, ahead_until=until)
        state, info = chain._advance(walk.state, proposal)
        return walk._replace(
            state=state,
            num_accepted=walk.num_accepted + info.is_accepted.astype(jnp.int32),
            num_moved=walk.num_moved + info.has_moved.astype(jnp.int32),
        )

    if count < 8:
        return move_once, None
    return move_once, jax.tree.map(jnp.zeros_like, jax.eval_shape(draw_ahead, first_move))


def _add_compensated(total: jax.Array, value: jax.Array) -> jax.Array:
    """Kahan's sum, with the running total and its error stacked on the first axis."""
    corrected = value - total[1]
    result = total[0] + corrected
    return jnp.stack([result, (result - total[0]) - corrected])


def _run_tile(
    options: Options, num_tiles: int, shared: Any, numbers: jax.Array, states: Any
) -> tuple[Any, ...]:
    words, chain, schedule = shared
    move_once, ahead = _mover(
        chain, Stream.from_words(words).at_lanes(numbers), schedule.first_move
    )
    total_moves = schedule.burn_in + schedule.thin * options.num_draws

    def move_and_report(move: jax.Array, walk: _Walk) -> _Walk:
        if options.progress:
            _BAR.report(move - schedule.first_move + 1, total_moves, num_tiles)
        return move_once(move, walk)

    def observe(positions: jax.Array) -> Any:
        if options.observable is None:
            return None
        return jax.tree.map(as_inexact, jax.vmap(options.observable)(positions))

    def draw(carry: tuple[_Walk, Any], index: jax.Array) -> tuple[tuple[_Walk, Any], jax.Array]:
        walk, totals = carry
        end = schedule.first_move + schedule.burn_in + (index + 1) * schedule.thin
        start = jnp.where(index == 0, schedule.first_move, end - schedule.thin)
        walk = jax.lax.fori_loop(start, end, move_and_report, walk)
        positions = walk.state.position.T
        return (walk, jax.tree.map(_add_compensated, totals, observe(positions))), positions

    counts = jnp.zeros(numbers.shape, jnp.int32)
    shapes = jax.eval_shape(observe, states.position)
    start = (
        _Walk(lanes_last(states), counts, counts, ahead, schedule.first_move),
        jax.tree.map(lambda leaf: jnp.zeros((2, *leaf.shape), leaf.dtype), shapes),
    )
    if options.keep_draws:
        (walk, totals), kept = jax.lax.scan(
            draw, start, jnp.arange(options.num_draws, dtype=jnp.int32)
        )
    else:
        bounds = jnp.int32(0), jnp.int32(options.num_draws)
        walk, totals = jax.lax.fori_loop(*bounds, lambda index, carry: draw(carry, index)[0], start)
        kept = states.position[None][:0]
    is_valid = chain._plan.is_valid & (schedule.first_move + total_moves > 0)
    is_valid &= ~checks.is_marked(walk.state.position).any(axis=0)
    rates = [as_real(count) / as_real(total_moves) for count in (walk.num_accepted, walk.num_moved)]
    means = jax.tree.map(lambda total: total[0] / options.num_draws, totals)
    marked = jax.vmap(nan_unless)(is_valid, (*rates, means))
    return kept.swapaxes(0, 1), *marked, lanes_first(walk.state)


@program("options")
def run_loop(
    words: jax.Array,
    chain: Chain,
    states: Any,
    schedule: Schedule,
    options: Options,
    mesh: Mesh | None,
) -> tuple[Any, ...]:
    """Runs each tile of chains to its end, so that a tile's state stays in cache.

    Gives the first four fields of a `Run`, then the states, all with the chain axis first.
    """
    tiling = Tiling.of(options.num_chains, chain._tile_lanes, mesh)
    run_tile = functools.partial(_run_tile, options, tiling.num_tiles)
    return tiling.map(run_tile, (words, chain, schedule), states)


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
