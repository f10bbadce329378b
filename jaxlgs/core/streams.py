"""Counter-based random numbers: a value depends on the key, a lane and a counter, and no more.

The generator is JAX's own Threefry-2x32 with 20 rounds. It is spelled out because on a CPU
`jax.random` lowers it to a loop, which cannot be fused and costs ten times as much.
"""

import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core.arrays import is_float32, real_dtype
from jaxlgs.core.devices import on_cpu
from jaxlgs.core.errors import Refusal

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)


class Purpose(enum.IntEnum):
    """The top byte of a counter. Zero is left to `jax.random`."""

    LEVEL = 1
    COARSE_LEVEL = 2
    ACCEPT = 3
    CHOICE = 4
    CHILD = 5


@functools.partial(jax.jit, inline=True)  # traced once, and not at each of its many uses
def threefry(key0: Any, key1: Any, left: Any, right: Any) -> tuple[jax.Array, jax.Array]:
    schedule = (key0, key1, key0 ^ key1 ^ _KEY_PARITY)
    left, right = left + key0, right + key1
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            left = left + right
            right = ((right << bits) | (right >> (32 - bits))) ^ left
        left = left + schedule[(group + 1) % 3]
        right = right + schedule[(group + 2) % 3] + np.uint32(group + 1)
    return left, right


def key_words(key: Any) -> jax.Array:
    """Two uint32 words from one JAX key, typed or old-style, of any implementation.

    This uses the key up in the eyes of `jax_debug_key_reuse`, so a call asks once.
    """
    try:
        words = jax.random.key_data(key)
    except TypeError:
        raise Refusal(
            f"key must be a JAX random key such as jax.random.key(0), not {type(key).__name__}"
        ) from None
    if words.ndim != 1:
        raise Refusal(f"expected one key, not {words.shape[:-1]}", "use jax.vmap for several")
    if words.shape != (2,):
        return jax.random.bits(key, (2,), jnp.uint32)
    if jax.config.jax_debug_key_reuse:  # type: ignore[attr-defined]
        jax.random.bits(key)  # reading a key's data does not count as a use, but this does
    return words


def same_key(key: Any) -> Any:
    """For work that goes on in an earlier call's stream, which is no reuse."""
    return jax.random.clone(key) if isinstance(key, jax.Array) else key


def _word(value: Any) -> jax.Array:
    return jnp.asarray(value).astype(jnp.uint32)


class Stream(NamedTuple):
    """Independent random numbers for each lane. The keys are scalars or have `lane`'s shape."""

    key0: jax.Array
    key1: jax.Array
    lane: jax.Array

    @classmethod
    def from_words(cls, words: jax.Array) -> "Stream":
        """One lane for each key, from words of shape (..., 2)."""
        return cls(words[..., 0], words[..., 1], jnp.zeros(words.shape[:-1], jnp.uint32))

    def at_lanes(self, lane: Any) -> "Stream":
        return self._replace(lane=_word(lane))

    def child(self, number: Any) -> "Stream":
        """An independent stream on the same lanes, for a move, a round or a trial."""
        keys = threefry(self.key0, self.key1, _word(number), np.uint32(Purpose.CHILD << 24))
        return Stream(keys[0], keys[1], self.lane)

    def children(self, first: Any, count: int) -> "Stream":
        """Children `first` to `first + count − 1`, side by side on `count` times the lanes."""
        numbers = _word(first) + jnp.arange(count, dtype=jnp.uint32)
        shape = (count, self.lane.size)
        return Stream(
            *(
                jnp.broadcast_to(field.reshape(count, -1), shape).ravel()
                for field in jax.vmap(self.child)(numbers)
            )
        )

    def bits(self, purpose: Purpose, index: Any = 0) -> tuple[jax.Array, jax.Array]:
        return threefry(self.key0, self.key1, self.lane, _word(index) | np.uint32(purpose << 24))

    def signed_uniform(self, purpose: Purpose, index: Any = 0) -> jax.Array:
        """Uniform on [−1, 1] and never zero. Near zero it resolves 32 bits (64 in float64)."""
        high, low = self.bits(purpose, index)
        if is_float32():
            return _centred(high, 0.5)
        return _centred(high, (low.astype(real_dtype()) + 0.5) * 2.0**-32)

    def signed_uniform_pair(self, purpose: Purpose, index: Any) -> jax.Array:
        """Two signed uniforms as one complex number.

        XLA's CPU fusions have one output, so two real outputs would run the generator twice.
        """
        if is_float32():
            return jax.lax.complex(*(_centred(word, 0.5) for word in self.bits(purpose, index)))
        return jax.lax.complex(*(self.signed_uniform(purpose, 2 * index + i) for i in (0, 1)))

    def coarse_uniform(self, index: Any = 0) -> jax.Array:
        """The second uniform of a very wide level, which a CPU draws inside a branch.

        A vmap broadcasts a branch's inputs. Without the barrier, XLA moves that through the
        generator one operation a pass, and logs an error when it runs out of passes.
        """
        inputs = self, _word(index)
        stream, index = jax.lax.optimization_barrier(inputs) if on_cpu() else inputs
        return stream.signed_uniform(Purpose.COARSE_LEVEL, index)

    def log_uniform(self, purpose: Purpose, index: Any = 0) -> jax.Array:
        return jnp.log(jnp.abs(self.signed_uniform(purpose, index)))


def _centred(word: jax.Array, fraction: Any) -> jax.Array:
    signed = jax.lax.bitcast_convert_type(word, jnp.int32).astype(real_dtype())
    return (signed + fraction) * 2.0**-31
