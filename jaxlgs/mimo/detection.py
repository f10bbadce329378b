"""`detect`: checking a batch, and running it tile by tile."""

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
    namespace,
    nan_unless,
    next_power_of_two,
    real_dtype,
)
from jaxlgs.core.compiling import tiled
from jaxlgs.core.devices import Devices, Tiling, on_cpu
from jaxlgs.core.errors import Refusal
from jaxlgs.core.names import DETECTION_DRAWS
from jaxlgs.core.streams import Purpose, Stream, key_words
from jaxlgs.core.tracing import is_traced, require, without_derivatives
from jaxlgs.mimo.constellations import SUPPORTED, Constellation
from jaxlgs.mimo.posterior import draw, log_marginals
from jaxlgs.mimo.system import Levels, log_priors, real_channel

_BATCH_VALUES = {True: 2**17, False: 2**25}  # on a CPU, and elsewhere
_BATCHES_A_TILE = 8
_FARTHEST = 1e6  # a received value's limit, in units of the channel, which keeps its square finite
_SHARING = 4  # vectors for each channel, from which its factors are stored and not repeated


class Detection(NamedTuple):
    llr: jax.Array  # (..., streams, bits): the posterior log P(1) / P(0)
    symbols: jax.Array  # (..., streams): those of the bits `llr > 0`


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


def detect(
    key: jax.Array,
    received: Any,
    channel: Any,
    noise_variance: Any,
    constellation: Constellation,
    prior: Any = None,
    *,
    num_draws: int = DETECTION_DRAWS,
    devices: Devices = None,
) -> Detection:
    """Posterior LLRs, log P(1) / P(0), of the bits sent in `received = channel @ symbols + noise`.

    `received` (..., antennas) and `channel` (..., antennas, streams) are complex, `noise_variance`
    (...) is E|noise|² at one antenna, and `prior` (..., streams, bits) holds LLRs that may be
    infinite. Batch axes broadcast. The result includes the prior, and is differentiable in all
    four. It is an estimate from `num_draws` Klein draws a vector, and exact if there are no more
    possible vectors than that. Traced input that would have been refused gives NaN.

    >>> qam, channel = lgs.mimo.qam(16), np.array([[1, 0.5j], [0.2, 1]])
    >>> received = channel @ qam.modulate([[0, 1, 1, 0], [1, 1, 0, 0]])
    >>> result = lgs.mimo.detect(jax.random.key(0), received, channel, 0.01, qam)
    >>> (result.llr > 0).astype(int).tolist()
    [[0, 1, 1, 0], [1, 1, 0, 0]]
    """
    checks.require_type(constellation, Constellation, SUPPORTED)
    static = constellation, checks.count(num_draws, "num_draws")
    arrays = _checked(received, channel, noise_variance, prior, constellation)
    shapes = [a.shape[: a.ndim - rank] for a, rank in zip(arrays, (1, 2, 0, 2), strict=False)]
    try:
        batch = np.broadcast_shapes(*shapes)
    except ValueError:
        names = ("received", "channel", "noise_variance", "prior")
        listed = ", ".join(f"{shape} of {name}" for name, shape in zip(names, shapes, strict=False))
        raise Refusal(f"the batch shapes {listed} disagree", "make them broadcast") from None
    count, (antennas, streams) = math.prod(batch), arrays[1].shape[-2:]
    shape = *batch, streams, constellation.bits_per_symbol
    if not count:
        return Detection(jnp.zeros(shape), jnp.zeros(shape[:-1], complex))
    checks.require_memory(
        math.prod(shape) + 32 * num_draws * (streams + antennas), "the LLRs", "ask for fewer"
    )
    flat = [a.reshape(-1, *a.shape[len(own) :]) for a, own in zip(arrays, shapes, strict=True)]

    def run(program: Any, batch: tuple[int, ...], inputs: list[tuple[Any, Any]], extra: Any) -> Any:
        each, shared = zip(*(_Rows.of(rows, own, batch) for rows, own in inputs), strict=True)
        size = math.prod(batch)
        sizes = (*static, max(antennas, streams))
        return program(size, (extra, shared), each, sizes, devices=devices, is_large=size > 256)

    inputs, groups = list(zip(flat, shapes, strict=True)), np.broadcast_shapes(*shapes[1:])
    stored = None, batch
    if math.prod(groups) * _SHARING <= count:
        stored = (
            run(
                _factor,
                groups,
                [(without_derivatives(rows), own) for rows, own in inputs[1:]],
                None,
            ),
            groups,
        )
    llr, symbols = run(_detect, batch, [stored, *inputs], key_words(key))
    return Detection(llr.reshape(shape), symbols.reshape(shape[:-1]))


def _checked(
    received: Any, channel: Any, variance: Any, prior: Any, constellation: Constellation
) -> list[AnyArray]:
    arrays = [checks.complex_array(received, "received"), checks.complex_array(channel, "channel")]
    arrays.append(checks.positive_array(variance, "noise_variance"))
    if arrays[1].ndim < 2 or 0 in arrays[1].shape[-2:]:
        raise Refusal(f"channel has shape {arrays[1].shape}", "give (..., antennas, streams)")
    antennas, streams = arrays[1].shape[-2:]
    checks.require_last_axis(arrays[0], antennas, "received", "each row of the channel")
    if prior is None:
        return arrays
    prior = (jnp if is_traced(prior) else np).asarray(prior)
    expected = streams, constellation.bits_per_symbol
    if prior.shape[-2:] != expected or prior.dtype.kind not in "iuf":
        raise Refusal(
            f"prior has shape {prior.shape} and type {prior.dtype}",
            f"give real LLRs of shape (..., {expected[0]}, {expected[1]})",
        )
    require(~namespace(prior).isnan(prior), "prior holds NaN", "give 0 for a bit that is unknown")
    return [*arrays, prior]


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
def _detect(shared: Any, numbers: jax.Array, each: Any, static: tuple[Any, ...]) -> Detection:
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
        return Detection(llr, nan_unless(is_valid, constellation.modulate(llr > 0)))

    return _map(one, shared[1], each, len(numbers), static)
