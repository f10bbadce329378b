"""The order in which a tile of chains makes its moves: one for a CPU, and one for a GPU.

With few chains, both draw the proposals of many moves in one sweep, to keep its vectors long.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxlgs.core.arrays import ceil_divide
from jaxlgs.core.devices import busy_lanes
from jaxlgs.core.streams import Stream
from jaxlgs.samplers.chain import Chain

_MOST_MOVES_AHEAD = 256


class Tile(NamedTuple):
    """`advance(walk, move, proposal)` gives a walk, and `record(walk)` one and what to keep."""

    chain: Chain
    stream: Stream
    advance: Callable[..., Any]
    record: Callable[[Any], tuple[Any, Any]]

    def proposals(self, first: jax.Array, count: int) -> Any:
        lanes = self.stream.lane.size
        return jax.tree.map(
            lambda leaf: jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], count, lanes), -2, 0),
            self.chain._propose(self.stream.children(first, count)),
        )


def with_open_loops(
    tile: Tile, walk: Any, first: jax.Array, burn_in: jax.Array, thin: jax.Array, num_draws: int
) -> tuple[Any, Any]:
    """Another burn-in or thinning compiles nothing, and a stopped walk leaves at once."""
    count = min(tile.chain._tile_lanes // tile.stream.lane.size, _MOST_MOVES_AHEAD)
    draw_ahead = functools.partial(tile.proposals, count=count)

    def move_once(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        walk, move, store = carry
        if store is None:
            proposal = tile.chain._propose(tile.stream.child(move))
        else:
            # A loop of at most one pass, because `cond` would copy the store on every move.
            store = jax.lax.while_loop(
                lambda store: store[1] <= move,
                lambda store: (draw_ahead(store[1]), store[1] + count),
                store,
            )
            proposal = jax.tree.map(lambda leaf: leaf[move - (store[1] - count)], store[0])
        return tile.advance(walk, move, proposal), move + 1, store

    def draw(carry: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], Any]:
        end = jnp.maximum(carry[1], first + burn_in) + thin
        walk, *rest = jax.lax.while_loop(
            lambda carry: (carry[1] < end) & ~carry[0].is_stopped, move_once, carry
        )
        walk, kept = tile.record(walk)
        return (walk, *rest), kept

    store = None
    if count >= 8:
        store = jax.tree.map(jnp.zeros_like, jax.eval_shape(draw_ahead, first)), first
    (walk, *_), kept = jax.lax.scan(draw, (walk, first, store), length=num_draws)
    return walk, kept


def with_counted_loops(
    tile: Tile, walk: Any, first: jax.Array, burn_in: int, thin: int, num_draws: int
) -> tuple[Any, Any]:
    """Every loop's length is known when it is compiled, so the host never waits for the device."""
    sweeps = tile.stream.lane.size * tile.chain._sweeps_per_move
    most = min(max(busy_lanes(tile.chain._plan.dimension) // sweeps, 1), _MOST_MOVES_AHEAD)

    def skip(walk: Any, first: jax.Array, num_moves: int) -> Any:
        return repeat(walk, first, num_moves, 1, lambda walk: (walk, None))[0]

    def repeat(walk: Any, first: jax.Array, count: int, length: int, finish: Any) -> Any:
        """`count` times over: `length` moves, and then `finish`."""
        num_batches = ceil_divide(count, max(most // length, 1))
        size = ceil_divide(count, num_batches)

        def batch(walk: Any, number: jax.Array) -> Any:
            start = first + number * (size * length)
            if length > most:
                walk, kept = finish(skip(walk, start, length))
                return walk, jax.tree.map(lambda leaf: leaf[None], kept)
            moves = (
                start + jnp.arange(size * length, dtype=jnp.int32),
                tile.proposals(start, size * length),
            )
            moves = jax.tree.map(lambda leaf: leaf.reshape(size, length, *leaf.shape[1:]), moves)
            return jax.lax.scan(one_round, walk, moves)

        def one_round(before: Any, moves: Any) -> Any:
            walk, _ = jax.lax.scan(
                lambda walk, move: (tile.advance(walk, *move), None), before, moves
            )
            walk, kept = finish(walk)
            if num_batches * size > count:  # the last batch has a few rounds too many
                is_due = moves[0][0] - first < count * length
                walk = jax.tree.map(functools.partial(jnp.where, is_due), walk, before)
            return walk, kept

        walk, kept = jax.lax.scan(batch, walk, jnp.arange(num_batches, dtype=jnp.int32))
        return walk, jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:count], kept)

    walk = skip(walk, first, burn_in) if burn_in else walk
    return repeat(walk, first + burn_in, num_draws, thin, tile.record)
