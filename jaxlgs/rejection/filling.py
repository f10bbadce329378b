"""The loop that keeps the accepted trials of any source of them."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp

from jaxlgs.core.arrays import as_real
from jaxlgs.core.streams import Purpose, Stream
from jaxlgs.klein.envelope import Trials

# A run may overshoot its budget by this factor before it gives up, so luck alone never stops it.
_PATIENCE = 4
_GRACE_DRAWS = 10


class Source(Protocol):
    """A pytree whose trials, each kept with the probability of its weight, are exact draws."""

    @property
    def dimension(self) -> int: ...

    @property
    def cost(self) -> float:
        """The work of one trial, in levels of a small lattice."""

    @property
    def is_valid(self) -> jax.Array | bool: ...

    def num_lanes(self, size: int) -> int:
        """How many trials to make at once when `size` draws are wanted."""

    def trials(self, stream: Stream, allowance: jax.Array) -> Trials: ...


def fill(
    source: Source, stream: Stream, size: int, allowance: jax.Array, wanted: Any = None
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The first `wanted` accepted trials in `size` rows, how many were found, and what it took."""
    lanes, wanted = source.num_lanes(size), size if wanted is None else wanted
    stream = stream.at_lanes(jnp.arange(lanes))
    Carry = tuple[jax.Array, jax.Array, jax.Array, jax.Array, jax.Array]

    def is_worth_going_on(carry: Carry) -> jax.Array:
        _, filled, rounds, retries, _ = carry
        # The rule sees only how many were accepted, never which, so stopping biases nothing.
        share = as_real(filled + _GRACE_DRAWS) / as_real(wanted + _GRACE_DRAWS)
        limit = jnp.minimum(_PATIENCE * allowance * as_real(wanted) * share / lanes, 2.0**30)
        return (filled < wanted) & (as_real(rounds) + retries <= limit) & source.is_valid

    def try_once(carry: Carry) -> Carry:
        kept, filled, rounds, retries, _ = carry
        trials = stream.child(rounds)
        drawn = source.trials(trials, allowance)
        is_accepted = trials.log_uniform(Purpose.ACCEPT) <= drawn.log_weight
        ranks = filled + jnp.cumsum(is_accepted, dtype=jnp.int32)
        slots = jnp.where(is_accepted, ranks - 1, size)
        kept = kept.at[slots].set(drawn.steps.T, mode="drop", wrap_negative_indices=False)
        needed = jnp.minimum((ranks < wanted).sum(dtype=jnp.int32) + 1, lanes)
        spare = as_real(lanes - needed) * (1 + drawn.retries)
        return kept, ranks[-1], rounds + 1, retries + drawn.retries, spare

    start = jnp.zeros((size, source.dimension)), jnp.int32(0), jnp.int32(0), as_real(0), as_real(0)
    kept, filled, rounds, retries, spare = jax.lax.while_loop(is_worth_going_on, try_once, start)
    return kept, filled, (as_real(rounds) + retries) * lanes - spare
