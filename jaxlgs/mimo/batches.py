"""Running the detector over a batch, with no copy of what its vectors share."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxlgs.core import checks
from jaxlgs.core.arrays import (
    AnyArray,
    as_real,
    nan_unless,
    next_power_of_two,
    real_dtype,
)
from jaxlgs.core.compiling import tiled
from jaxlgs.core.devices import Devices, Tiling, on_cpu
from jaxlgs.core.streams import Purpose, Stream
from jaxlgs.core.tracing import without_derivatives
from jaxlgs.mimo.constellations import Constellation
from jaxlgs.mimo.posterior import draw, log_marginals
from jaxlgs.mimo.system import Levels, log_priors, real_channel

_BATCH_VALUES = {True: 2**17, False: 2**25}  # on a CPU, and elsewhere
_BATCHES_A_TILE = 8
_FARTHEST = 1e6  # a received value's limit, in units of the channel, which keeps its square finite
_SHARING = 4  # vectors for each channel, from which its factors are stored and not repeated


_RANKS = 1, 2, 0, 2  # of the received vector, the channel, the variance and the prior


def batch_shapes(arrays: list[AnyArray]) -> list[tuple[int, ...]]:
    return [a.shape[: a.ndim - rank] for a, rank in zip(arrays, _RANKS, strict=False)]


def detect_all(
    words: jax.Array, arrays: list[AnyArray], settings: tuple[Constellation, int], devices: Devices
) -> tuple[jax.Array, ...]:
    """The LLRs and the symbols."""
    shapes = batch_shapes(arrays)
    for array, own in zip(arrays, shapes, strict=True):
        if isinstance(array, jax.Array) and any((sharding := jax.typeof(array).sharding).spec):
            axes = (*sharding.spec, *[None] * array.ndim)[: len(own)]
            return _on_shards(words, arrays, settings, sharding.mesh, axes)
    batch, groups = np.broadcast_shapes(*shapes), np.broadcast_shapes(*shapes[1:])
    inputs = [
        (a.reshape(-1, *a.shape[len(own) :]), own) for a, own in zip(arrays, shapes, strict=True)
    ]

    def run(program: Any, batch: tuple[int, ...], inputs: list[tuple[Any, Any]]) -> Any:
        each, shared = zip(*(_Rows.of(rows, own, batch) for rows, own in inputs), strict=True)
        count, static = math.prod(batch), (*settings, max(arrays[1].shape[-2:]))
        return program(count, (words, shared), each, static, devices=devices, is_large=count > 256)

    stored = None, batch
    if math.prod(groups) * _SHARING <= math.prod(batch):
        frozen = [(without_derivatives(rows), own) for rows, own in inputs[1:]]
        stored = run(_factor, groups, frozen), groups
    return tuple(a.reshape(*batch, *a.shape[1:]) for a in run(_detect, batch, [stored, *inputs]))


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _on_shards(words: jax.Array, arrays: Any, settings: Any, mesh: Any, axes: tuple) -> Any:
    """For arrays whose type says how the batch is sharded: each device detects its own part."""
    shapes = batch_shapes(arrays)

    def spec(own: tuple[int, ...]) -> PartitionSpec:
        names = (*[None] * len(own), *axes)[len(axes) :]
        return PartitionSpec(
            *(name if size > 1 else None for name, size in zip(names, own, strict=True))
        )

    def place(array: jax.Array, own: tuple[int, ...]) -> jax.Array:
        return jax.sharding.reshard(array, NamedSharding(mesh, spec(own)))

    return jax.shard_map(
        lambda words, arrays: detect_all(words, arrays, settings, None),
        mesh=mesh,
        in_specs=(PartitionSpec(), list(map(spec, shapes))),
        out_specs=spec(np.broadcast_shapes(*shapes)),
        check_vma=False,
    )(words, list(map(place, arrays, shapes)))


class _Rows(NamedTuple):
    """An input with its batch axes flattened. Vectors that share a row find it by an index."""

    each: Any
    shared: Any

    @classmethod
    def of(cls, rows: Any, own_batch: tuple[int, ...], batch: tuple[int, ...]) -> "_Rows":
        count = math.prod(own_batch)
        if count == math.prod(batch):
            return cls(rows, None)
        indices = np.arange(count, dtype=np.int32).reshape(own_batch)
        return cls(None if count == 1 else np.broadcast_to(indices, batch).ravel(), rows)

    def take(self, size: int) -> Any:
        if self.shared is None:
            return self.each
        indices = jnp.zeros(size, jnp.int32) if self.each is None else self.each
        return jax.tree.map(lambda leaf: leaf[indices], self.shared)


def _batch_size(static: tuple[Any, ...]) -> int:
    """How many vectors are worked on together."""
    _, num_draws, size = static
    values = next_power_of_two(2 * size * max(num_draws, 2 * size))
    return max(_BATCH_VALUES[on_cpu()] // values, 1)


def _tiling(count: int, _: Any, static: tuple[Any, ...], mesh: Mesh | None) -> Tiling:
    if not on_cpu():
        return Tiling.of(count, _batch_size(static), mesh)
    share = max(next_power_of_two(count) // 8, min(next_power_of_two(count), _batch_size(static)))
    return Tiling.fixed(count, min(share, _BATCHES_A_TILE * _batch_size(static)), mesh)


def _map(function: Any, shared: Any, each: Any, size: int, static: tuple[Any, ...]) -> Any:
    inputs = [_Rows(*pair).take(size) for pair in zip(each, shared, strict=True)]
    if size <= _batch_size(static):
        return jax.vmap(function)(*inputs)
    return jax.lax.map(lambda row: function(*row), inputs, batch_size=_batch_size(static))


class _System(NamedTuple):
    """In a unit in which no square overflows."""

    matrix: jax.Array
    variance: jax.Array
    log_prior: jax.Array | None
    unit: jax.Array

    @classmethod
    def of(
        cls, constellation: Constellation, channel: Any, variance: Any, prior: Any = None
    ) -> "_System":
        matrix, deviation = (
            real_channel(channel.astype(complex), constellation),
            jnp.sqrt(as_real(variance)),
        )
        unit = jax.lax.stop_gradient(jnp.maximum(abs(matrix).max(), deviation))
        # Below this, the noise is the rounding of the signal.
        variance = jnp.maximum((deviation / unit) ** 2, float(np.finfo(real_dtype()).eps) ** 2)
        log_prior = None if prior is None else log_priors(as_real(prior), constellation)
        return cls(matrix / unit, variance, log_prior, unit)

    def levels(self, amplitudes: np.ndarray) -> Levels:
        matrix, variance, log_prior, _ = jax.lax.stop_gradient(self)
        if log_prior is None:
            log_prior = jnp.full((matrix.shape[1], len(amplitudes)), -math.log(len(amplitudes)))
        return Levels.of(matrix, variance, log_prior, amplitudes)


@tiled(_tiling)
def _factor(shared: Any, numbers: jax.Array, each: Any, static: tuple[Any, ...]) -> Levels:
    def one(*inputs: jax.Array) -> Levels:
        return _System.of(static[0], *inputs).levels(static[0]._levels()[0])

    return _map(one, shared[1], each, len(numbers), static)


@tiled(_tiling)
def _detect(shared: Any, numbers: jax.Array, each: Any, static: tuple[Any, ...]) -> Any:
    (constellation, num_draws, _), (amplitudes, labels) = static, static[0]._levels()
    # All vectors share their random numbers, so none depends on its place in the batch.
    stream = Stream.from_words(shared[0]).at_lanes(jnp.arange(num_draws))

    @jax.checkpoint
    def one(levels: Levels | None, received: Any, channel: Any, variance: Any, *prior: Any) -> Any:
        system = _System.of(constellation, channel, variance, *prior)
        levels, n = levels or system.levels(amplitudes), system.matrix.shape[1]
        uniforms = jax.vmap(lambda level: abs(stream.signed_uniform(Purpose.LEVEL, level)))(
            jnp.arange(n)
        )
        vector = as_real(jnp.concatenate([received.real, received.imag])) / system.unit
        vector = jnp.clip(vector, -_FARTHEST, _FARTHEST)
        drawn = draw(*jax.lax.stop_gradient((levels, vector)), uniforms, amplitudes)
        marginals = log_marginals(system.matrix, vector, *system[1:3], drawn, amplitudes)
        ones, zeros = (
            jax.nn.logsumexp(
                marginals[:, np.array([np.flatnonzero(c == bit) for c in labels.T])], axis=2
            )
            for bit in (1, 0)
        )
        llr = (ones - zeros).reshape(channel.shape[1], -1, labels.shape[1]).swapaxes(1, 2)
        is_valid = (
            checks.is_positive(variance) & jnp.isfinite(received).all() & ~jnp.isnan(llr).any()
        )
        llr = nan_unless(is_valid, llr.reshape(channel.shape[1], -1))
        return llr, nan_unless(is_valid, constellation.modulate(llr > 0))

    return _map(one, shared[1], each, len(numbers), static)
