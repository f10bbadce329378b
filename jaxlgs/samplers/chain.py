"""What all chains share: BlackJAX's `init` and `step`, on top of three batched methods."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxlgs.core import checks
from jaxlgs.core.arrays import as_real, matmul, nan_unless
from jaxlgs.core.compiling import compiled
from jaxlgs.core.devices import Tiling, per_platform, tile_lanes
from jaxlgs.core.errors import Refusal
from jaxlgs.core.streams import Stream, key_words
from jaxlgs.klein.plan import KleinPlan


class Info(NamedTuple):
    """One move. A chain can accept its own state, so `has_moved` may be False where it accepted."""

    is_accepted: jax.Array
    acceptance_rate: jax.Array  # the probability of accepting; NaN for a traced bad target
    has_moved: jax.Array


class Chain(abc.ABC):
    """A Markov chain on coefficients, as a pytree. Build one with `mhk` or its kin.

    Subclasses work on many lanes at once, with lanes on the last axis of every array. Their
    proposals do not depend on the state, so those of many moves can be drawn together.
    """

    _plan: KleinPlan
    _history_fields: ClassVar[tuple[str, ...]] = ()  # of a state, which its position does not fix

    @abc.abstractmethod
    def _start(self, positions: jax.Array) -> Any:
        """States, each with a field `position`, from positions of shape (n, lanes)."""

    @abc.abstractmethod
    def _propose(self, stream: Stream) -> Any:
        """All that is random in one move."""

    @abc.abstractmethod
    def _advance(self, state: Any, proposal: Any) -> tuple[Any, Info]:
        """The next state."""

    @property
    def _sweeps_per_move(self) -> int:
        return 1

    @property
    def _tile_lanes(self) -> int:
        return max(tile_lanes(self._plan.dimension) // self._sweeps_per_move, 1)

    def _tiling(self, count: int, mesh: Mesh | None) -> Tiling:
        return Tiling.for_cores(count, self._plan.dimension, self._sweeps_per_move, mesh)

    def init(self, position: Any, rng_key: jax.Array | None = None) -> Any:
        """The state at the coefficients `position`. No chain needs `rng_key`."""
        position = device_positions(position, self._plan.dimension, "position")
        if position.ndim != 1:
            raise Refusal(f"init takes one position, not {position.shape}", "use jax.vmap")
        return _init(self, position)

    def step(self, rng_key: jax.Array, state: Any) -> tuple[Any, Info]:
        """One move. Under `jax.vmap` it runs the same batched kernel as `run_chains`."""
        return _step(self, key_words(rng_key), state)

    def _steps_to(self, positions: jax.Array) -> jax.Array:
        """Positions less the anchor. Halving first keeps a far start from wrapping round."""
        anchor = self._plan.anchor[:, None]
        halves, parities = (positions >> 1) - (anchor >> 1), (positions & 1) - (anchor & 1)
        return nan_unless(~checks.is_marked(positions), 2 * as_real(halves) + as_real(parities))

    def _positions_at(self, steps: jax.Array) -> jax.Array:
        return self._plan.anchor[:, None] + steps.astype(self._plan.anchor.dtype)

    def _metropolis(
        self, state: Any, candidate: Any, log_ratio: jax.Array, log_uniform: jax.Array
    ) -> tuple[Any, Info]:
        chex.assert_equal_shape([state.position[0], candidate.position[0], log_ratio, log_uniform])
        is_accepted = (log_uniform <= log_ratio) & self._plan.is_valid
        has_moved = is_accepted & lanes_differ(candidate.position, state.position)
        rate = nan_unless(self._plan.is_valid, jnp.exp(jnp.minimum(log_ratio, 0)))
        return select_lanes(is_accepted, candidate, state), Info(is_accepted, rate, has_moved)


def lanes_differ(first: jax.Array, second: jax.Array) -> jax.Array:
    """Counts the unequal entries by a product, which a CPU vectorises and `any` does not."""
    return matmul(jnp.ones(len(first)), as_real(first != second)) > 0


def select_lanes(condition: jax.Array, chosen: Any, otherwise: Any) -> Any:
    def select(first: jax.Array, second: jax.Array) -> jax.Array:
        return jnp.where(jax.lax.broadcast_to_rank(condition, first.ndim), first, second)

    return jax.tree.map(select, chosen, otherwise)


def device_positions(positions: Any, dimension: int, name: str) -> jax.Array:
    positions = checks.coefficient_array(positions, dimension, name)
    return checks.device_integers(positions, f"the entries of {name}")[0]


def lanes_last(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), tree)


def lanes_first(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), tree)


def _for_one_lane(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Makes `kernel(chain, *arrays with lanes last)` a function of one lane that vmaps well.

    A plain vmap would put the lanes first and run several times slower.
    """

    def tiled(chain: Chain, items: Any) -> Any:
        def on_tile(chain: Chain, _: jax.Array, tile: Any) -> Any:
            return lanes_first(kernel(chain, *lanes_last(tile)))

        # A caller's jit splits each loop among threads, which pays only on longer ones.
        count = len(jax.tree.leaves(items)[0])
        return per_platform(
            lambda: Tiling.of(count, 4 * chain._tile_lanes).map(on_tile, chain, items)
        )

    batched = jax.custom_batching.custom_vmap(tiled)

    @batched.def_vmap
    def merge_axes(size: int, is_batched: list[Any], chain: Chain, items: Any) -> tuple[Any, Any]:
        items = jax.tree.map(
            lambda leaf, has_axis: leaf if has_axis else jax.lax.broadcast(leaf, (size,)),
            items,
            is_batched[1],
        )
        if any(jax.tree.leaves(is_batched[0])):
            axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, is_batched[0])
            result = jax.vmap(tiled, (axes, 0))(chain, items)
        else:
            merged = batched(chain, jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), items))
            result = jax.tree.map(lambda leaf: leaf.reshape(size, -1, *leaf.shape[1:]), merged)
        return result, jax.tree.map(lambda _: True, result)

    @compiled()
    @functools.wraps(kernel)
    def one_lane(chain: Chain, *items: Any) -> Any:
        chain, items = jax.lax.stop_gradient((chain, jax.tree.map(lambda leaf: leaf[None], items)))
        return jax.tree.map(lambda leaf: leaf[0], batched(chain, items))

    return one_lane


@_for_one_lane
def _init(chain: Chain, positions: jax.Array) -> Any:
    return chain._start(positions)


@_for_one_lane
def _step(chain: Chain, words: jax.Array, state: Any) -> tuple[Any, Info]:
    return chain._advance(state, chain._propose(Stream.from_words(words.T)))
