"""`detect`, and the checks of its input."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core import checks
from jaxlgs.core.arrays import (
    AnyArray,
    namespace,
)
from jaxlgs.core.devices import Devices
from jaxlgs.core.errors import Refusal
from jaxlgs.core.names import DETECTION_DRAWS
from jaxlgs.core.streams import key_words
from jaxlgs.core.tracing import is_traced, require
from jaxlgs.mimo.batches import batch_shapes, detect_all
from jaxlgs.mimo.constellations import SUPPORTED, Constellation


class Detection(NamedTuple):
    llr: jax.Array  # (..., streams, bits): the posterior log P(1) / P(0)
    symbols: jax.Array  # (..., streams): those of the bits `llr > 0`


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
    shapes = batch_shapes(arrays)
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
    return Detection(*detect_all(key_words(key), arrays, static, devices))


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
