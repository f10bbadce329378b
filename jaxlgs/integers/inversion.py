"""One integer from one uniform, by inverting the CDF, at a cost that does not grow with σ.

A narrow width walks a short window, a wide one evaluates a quantile polynomial, and a very
wide one first adds a continuous normal, because one float has too few values to reach every
integer evenly. What depends on the width alone is tabulated once, by `tabulate`.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core.arrays import AnyArray, is_float32, namespace, real_dtype
from jaxlgs.core.devices import on_cpu
from jaxlgs.integers.normalizer import log_peak_mass
from jaxlgs.integers.quantile import correction_series, horner, normal_quantile

# Narrower levels behave the same, and would overflow 1 / σ² in float32.
NARROWEST = 1e-15
# No draw lies further from its centre than this many widths, plus one.
_REACH = {np.dtype("float32"): 7.0, np.dtype("float64"): 10.0}

# Columns of a table row. The window's weights and the quantile's coefficients follow them.
_REGIME, _PRECISION, _DECAY, _INVERSE_PEAK_MASS, _COARSE_WIDTH, _WINDOW = range(6)
_WIDE = 3  # in the first column, as stored plans have it. Less is a window, and more very wide


class Regimes(NamedTuple):
    radii: tuple[int, ...]  # of the windows
    tail_bits: int  # a window omits only weights below 2 ** -tail_bits
    order: int  # of the quantile series
    very_wide: float

    @property
    def limits(self) -> list[float]:
        """The largest width that each regime but the last serves."""
        log_tail = self.tail_bits * math.log(2)
        return [math.sqrt(r * (r + 1) / (2 * log_tail)) for r in self.radii] + [self.very_wide]


def regimes() -> Regimes:
    if is_float32():
        return Regimes(radii=(2, 3, 4, 8), tail_bits=32, order=6, very_wide=128.0)
    return Regimes(radii=(3, 4, 7, 17), tail_bits=53, order=12, very_wide=4096.0)


def reach_in_widths() -> float:
    return _REACH[real_dtype()]


def largest_exact_integer() -> float:
    return 2.0 ** (np.finfo(real_dtype()).nmant + 1)


class LevelDraw(NamedTuple):
    """A draw at centre `fraction`. Its weight is `mass · exp(−precision · fraction²)`."""

    step: jax.Array
    mass: jax.Array


def tabulate(widths: AnyArray) -> AnyArray:
    """A row of constants, along a new last axis, for each width."""
    config, xp = regimes(), namespace(widths)
    widths = xp.maximum(widths, NARROWEST)
    is_window, is_very_wide = widths <= config.limits[-2], widths > config.very_wide
    regime = xp.where(is_window, 0, _WIDE + is_very_wide.astype(widths.dtype))
    precision = 0.5 / widths**2

    fine = xp.where(is_very_wide, xp.sqrt(widths) / 4, xp.maximum(widths, 1.0))
    columns = [
        regime,
        xp.where(is_window, precision, 0.0),  # a wide level's mass is the same at every centre
        xp.exp(-2 * precision),
        xp.exp(-log_peak_mass(widths)),
        xp.sqrt(xp.where(is_very_wide, widths**2 - fine**2, 0.0)),
    ]
    columns += [xp.exp(-precision * (k * (k - 1))) for k in range(1, config.radii[-1] + 1)]
    for coefficients in correction_series(config.order).T:
        columns.append(fine * horner(coefficients.tolist(), 1 / fine**2))
    return xp.stack(columns, axis=-1)


def precision_of(row: AnyArray) -> jax.Array:
    return row[..., _PRECISION]


def _window(
    radius: int, row: jax.Array, fraction: jax.Array, uniform: jax.Array, tie_gap: jax.Array | None
) -> LevelDraw:
    # Relative to the nearest integer, the k-th on a side weighs ratio**k · gaussian[k − 1].
    gaussian = [row[..., _WINDOW + k] for k in range(radius)]
    gap = 0.5 - jnp.abs(fraction) if tie_gap is None else tie_gap
    near = jnp.exp(-2 * precision_of(row) * gap)
    far = row[..., _DECAY] / jnp.maximum(near, float(np.finfo(near.dtype).tiny))
    total = 1 + near * horner(gaussian, near) + far * horner(gaussian, far)

    # The nearest integer is the median, so the sign can choose the end to start from. Summing
    # inwards from there keeps the relative accuracy of both tails.
    is_up = uniform > 0
    powers = [jnp.where(is_up == (fraction > 0), near, far)]
    for k in range(2, radius + 1):
        powers.append(powers[k // 2 - 1] * powers[k - k // 2 - 1])
    threshold = jnp.abs(uniform) * total / 2
    tail = distance = jnp.zeros_like(fraction)
    for k in reversed(range(radius)):
        tail = tail + powers[k] * gaussian[k]
        distance = jnp.where(threshold < tail, distance + 1, distance)
    return LevelDraw(jnp.where(is_up, distance, -distance), total * row[..., _INVERSE_PEAK_MASS])


class Noise(NamedTuple):
    """All of a draw that its centre does not affect, and that can be computed for many levels."""

    whole: AnyArray
    rest: jax.Array  # what a wide level adds to its centre before rounding, or else the uniform


def _wide_noise(row: jax.Array, uniform: jax.Array, second: jax.Array | None = None) -> Noise:
    config = regimes()
    first, z = _WINDOW + config.radii[-1], normal_quantile(uniform)
    spread = z * horner([row[..., first + j] for j in range(config.order)], z * z)
    if second is None:
        return Noise(0, spread)
    coarse = row[..., _COARSE_WIDTH] * normal_quantile(second)
    return Noise(jnp.round(coarse), (coarse - jnp.round(coarse)) + spread)


def _wide(fraction: jax.Array, noise: Noise) -> LevelDraw:
    return LevelDraw(noise.whole + jnp.round(fraction + noise.rest), jnp.ones_like(fraction))


def _is_window(row: jax.Array) -> jax.Array:
    return row[..., _REGIME] < _WIDE


def level_noise(row: jax.Array, uniform: jax.Array, second: jax.Array) -> Noise:
    whole, rest = _wide_noise(row, uniform, second)
    return Noise(whole, jnp.where(_is_window(row), uniform, rest))


def draw_with_noise(
    row: jax.Array, fraction: jax.Array, noise: Noise, tie_gap: jax.Array | None = None
) -> LevelDraw:
    """`draw_level` with no branch: the widest window serves every narrow level."""
    window = _window(regimes().radii[-1], row, fraction, noise.rest, tie_gap)
    return jax.tree.map(
        functools.partial(jnp.where, _is_window(row)), window, _wide(fraction, noise)
    )


def draw_level(
    row: jax.Array,
    fraction: jax.Array,
    uniform: jax.Array,
    second_uniform: Callable[[], jax.Array],
    tie_gap: jax.Array | None = None,
) -> LevelDraw:
    """Integers round the centres `fraction` in [−½, ½], from signed uniforms.

    `row` is one row of `tabulate` for all lanes, or a row for each. `second_uniform` is called
    for very wide levels only. `tie_gap` is ½ − |fraction|, if the caller knows it more exactly.
    """
    if row.ndim > 1 or not on_cpu():  # a GPU would make the host wait for a branch
        return draw_with_noise(row, fraction, level_noise(row, uniform, second_uniform()), tie_gap)
    branches: list[Callable[[], LevelDraw]] = [
        *(functools.partial(_window, r, row, fraction, uniform, tie_gap) for r in regimes().radii),
        lambda: _wide(fraction, _wide_noise(row, uniform)),
        lambda: _wide(fraction, _wide_noise(row, uniform, second_uniform())),
    ]
    # As one complex number, a branch's two results come from a single loop.
    packed = [lambda branch=branch: jax.lax.complex(*branch()) for branch in branches]
    outgrown = sum(jnp.int32(row[_PRECISION] < 0.5 / limit**2) for limit in regimes().limits[:-2])
    index = outgrown + jnp.maximum(row[_REGIME].astype(jnp.int32) - _WIDE + 1, 0)
    both = jax.lax.switch(index, packed)
    return LevelDraw(both.real, both.imag)
