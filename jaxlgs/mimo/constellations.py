"""Constellations with an amplitude along each of one or two axes, labelled as in 3GPP TS 38.211."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core import checks
from jaxlgs.core.arrays import as_real, expand_like, matmul, nan_unless
from jaxlgs.core.errors import Refusal
from jaxlgs.core.tracing import is_traced, require

SUPPORTED = "use qam(4) to qam(1024), pam(2) to pam(32), or bpsk()"
_MOST_BITS = 5  # along one axis


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Constellation:
    """Made by `qam`, `pam` or `bpsk`. It has unit mean energy, and passes through jit as it is."""

    _axes: tuple[complex, ...]
    _bits_per_axis: int

    @property
    def bits_per_symbol(self) -> int:
        return len(self._axes) * self._bits_per_axis

    @property
    def points(self) -> np.ndarray:
        """Point k carries the binary digits of k, the most significant first."""
        by_axis = _digits(self.bits_per_symbol).reshape(-1, self._bits_per_axis, len(self._axes))
        return _amplitudes(by_axis.swapaxes(1, 2)) @ np.array(self._axes)

    def modulate(self, bits: Any) -> jax.Array:
        """Symbols (...) from bits (..., bits_per_symbol). A traced bad bit gives NaN."""
        values = checks.real_array(_as_numbers(bits), "bits")
        checks.require_last_axis(values, self.bits_per_symbol, "bits", "each bit of a symbol")
        is_bit = require(
            (values == 0) | (values == 1), "bits must be 0 or 1", "for LLRs, pass llr > 0"
        )
        labels = matmul(as_real(values), as_real(2 ** np.arange(self.bits_per_symbol)[::-1]))
        return nan_unless(is_bit.all(axis=-1), jnp.asarray(self.points)[labels.astype(jnp.int32)])

    def demodulate(self, symbols: Any) -> jax.Array:
        """The bits (..., bits_per_symbol) of the nearest points. A traced NaN marks them."""
        symbols = checks.complex_array(symbols, "symbols")[..., None]
        real, imaginary = as_real(symbols.real), as_real(symbols.imag)
        axes, levels, labels = 1 / np.conj(self._axes), *self._levels()
        along = real * expand_like(axes.real, real) + imaginary * expand_like(axes.imag, real)
        nearest = jnp.searchsorted(as_real(levels[1:] + levels[:-1]) / 2, along)
        bits = jnp.asarray(labels)[nearest].swapaxes(-1, -2).reshape(*real.shape[:-1], -1)
        return checks.marked_unless(jnp.isfinite(real + imaginary), bits)

    def _levels(self) -> tuple[np.ndarray, np.ndarray]:
        """One axis's amplitudes in ascending order, and the bits of each."""
        labels = _digits(self._bits_per_axis)
        amplitudes = _amplitudes(labels)
        return np.sort(amplitudes), labels[amplitudes.argsort()]


def _as_numbers(bits: Any) -> Any:
    array = bits if is_traced(bits) else np.asarray(bits)
    return array.astype(float) if getattr(array, "dtype", None) == np.bool_ else array


def _digits(count: int) -> np.ndarray:
    return (np.arange(2**count)[:, None] >> np.arange(count)[::-1]) & 1


def _amplitudes(bits: np.ndarray) -> np.ndarray:
    """(1 − 2b₀)(4 − (1 − 2b₁)(2 − (1 − 2b₂))) for three bits, scaled to a mean square of one."""
    count, value = bits.shape[-1], np.zeros(bits.shape[:-1])
    for place in range(count):
        value = (1 - 2 * bits[..., count - 1 - place]) * (2**place - value)
    return value / math.sqrt((4**count - 1) / 3)


def _checked(name: str, order: Any, axes: tuple[complex, ...]) -> Constellation:
    bits = {2 ** (len(axes) * k): k for k in range(1, _MOST_BITS + 1)}
    if checks.count(order, "order") not in bits:
        raise Refusal(f"{name} has the orders {', '.join(map(str, bits))}, not {order}", SUPPORTED)
    return Constellation(axes, bits[int(order)])


def qam(order: int) -> Constellation:
    """Square QAM with 4, 16, 64, 256 or 1024 points. Even bits set the real part.

    >>> (lgs.mimo.qam(16).modulate([[0, 0, 0, 0], [1, 0, 1, 1]]) * 10**0.5).round().tolist()
    [(1+1j), (-3+3j)]
    """
    return _checked("QAM", order, (0.5**0.5, 0.5**0.5 * 1j))


def pam(order: int) -> Constellation:
    """2, 4, 8, 16 or 32 real amplitudes, labelled as one axis of QAM. `pam(2)` is ±1."""
    return _checked("PAM", order, (1,))


def bpsk() -> Constellation:
    """3GPP's BPSK, which sends a bit b as (1 − 2b)(1 + i)/√2. For ±1 use `pam(2)`."""
    return Constellation((0.5**0.5 * (1 + 1j),), 1)
