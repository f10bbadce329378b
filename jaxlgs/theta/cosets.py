"""Closed forms at any centre, for the named lattices that are unions of cosets of Dn or Zn.

A coset's mass is a product over coordinates, restricted to an even or an odd sum.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxlgs.core.arrays import SQRT_2PI, as_real, with_value, without_rounding
from jaxlgs.core.compiling import compiled
from jaxlgs.integers.normalizer import log_level_mass, log_mass_over_nearest
from jaxlgs.lattices.codes import codewords, golay_generators, reed_muller_generators
from jaxlgs.lattices.lattice import Family
from jaxlgs.theta.shells import squared_volume
from jaxlgs.theta.terms import ABSENT, Mass, clipped_width, map_over_sigma


class _Cosets(NamedTuple):
    """The lattice is `spacing` times the union of word + modulus · Dn."""

    spacing: float
    modulus: int
    words: np.ndarray


def has_cosets(family: Family) -> bool:
    is_self_dual = family.kind in ("Z", "E8", "LEECH")
    return is_self_dual or (family.kind in ("D", "BW16") and not family.is_dual)


@functools.cache
def _cosets(kind: str, n: int) -> _Cosets:
    match kind:
        case "D":
            return _Cosets(1.0, 1, np.zeros((1, n), int))
        case "E8":
            return _Cosets(0.5, 2, codewords(np.ones((1, 8), int)))
        case "BW16":
            return _Cosets(2**-0.5, 2, codewords(reed_muller_generators()))
        case _:
            even = 2 * codewords(golay_generators())
            return _Cosets(8**-0.5, 4, np.vstack([even, even + np.array([-3] + [1] * 23)]) % 8)


class _Sum(NamedTuple):
    """exp(log_rest − rate · nearest). The two stay apart, as the second is huge at small σ."""

    nearest: jax.Array
    log_rest: jax.Array

    def times(self, other: "_Sum") -> "_Sum":
        return _Sum(self.nearest + other.nearest, self.log_rest + other.log_rest)

    def rest_from(self, nearest: jax.Array, rate: jax.Array) -> jax.Array:
        return self.log_rest - rate * without_rounding(self.nearest - nearest, nearest)

    def plus(self, other: "_Sum", rate: jax.Array) -> "_Sum":
        nearest = jnp.where(self.nearest < other.nearest, self.nearest, other.nearest)
        rests = self.rest_from(nearest, rate), other.rest_from(nearest, rate)
        return _Sum(nearest, jnp.logaddexp(*rests))


def _even_products(even: _Sum, odd: _Sum, rate: jax.Array) -> _Sum:
    """Σ over choices with an even number of odd factors, along axis 0, then over axis 1."""

    def halves(part: _Sum, padding: _Sum) -> Iterator[_Sum]:
        if len(part.nearest) % 2:
            part = _Sum(*map(append, part, padding))
        return map(_Sum, *(jnp.split(array, 2) for array in part))

    def append(array: jax.Array, value: Any) -> jax.Array:
        return jnp.concatenate([array, jnp.full_like(array[:1], value)])

    one, zero = _Sum(as_real(0), as_real(0)), _Sum(as_real(len(even.nearest)), as_real(ABSENT))
    while len(even.nearest) > 1:
        (even_a, even_b), (odd_a, odd_b) = halves(even, one), halves(odd, zero)
        even = even_a.times(even_b).plus(odd_a.times(odd_b), rate)
        odd = even_a.times(odd_b).plus(odd_a.times(even_b), rate)
    nearest = even.nearest.ravel()[even.nearest.argmin()]
    return _Sum(nearest, jax.nn.logsumexp(even.rest_from(nearest, rate)))


def _mass_at(kind: str, center: jax.Array, sigma: jax.Array) -> Mass:
    n = len(center)
    log_cell = n * jnp.log(sigma * SQRT_2PI) - math.log(squared_volume(kind, n)) / 2
    is_wide = log_cell > 0

    def levels(width: jax.Array, offset: jax.Array, log_share: float) -> _Sum:
        offset = offset - jnp.round(offset)
        half = jnp.where(offset < 0, -0.5, 0.5)
        offset = with_value(
            offset, jnp.where(without_rounding(offset - half, 0.125) == 0, half, offset)
        )
        relative = log_level_mass(width, offset, relative=True) + log_share
        return _Sum(offset**2, jnp.where(is_wide, relative, log_mass_over_nearest(width, offset)))

    if kind == "Z":
        width = sigma
        total = jax.tree.map(jnp.sum, levels(width, center, 0.0))
    else:
        spacing, modulus, words = _cosets(kind, n)
        period = 2 * modulus
        width = sigma / (spacing * period)
        offsets = center[:, None] / spacing - jnp.arange(period, dtype=center.dtype)[None]
        table = levels(width, offsets / period, -math.log(2))
        even, odd = (
            _Sum(*(jnp.take_along_axis(part, jnp.asarray(columns), axis=1) for part in table))
            for columns in (words.T % period, (words.T + modulus) % period)
        )
        total = _even_products(even, odd, jnp.where(is_wide, 0, 0.5 / clipped_width(width) ** 2))
        shared = total.log_rest + math.log(2 / len(words))
        total = total._replace(log_rest=jnp.where(is_wide, shared, total.log_rest))
    nearest, frozen = jnp.where(is_wide, 0, total.nearest), jax.lax.stop_gradient(width)
    log_rest = total.log_rest + jnp.where(is_wide, log_cell, 0)
    log_mass = log_rest - nearest / width / width / 2
    relative = jnp.where(is_wide, total.log_rest, log_mass - log_cell)
    return Mass(
        log_mass, relative, jnp.full_like(relative, jnp.nan), nearest / frozen / frozen, log_rest
    )


@compiled("kind", "mesh")
def evaluate_cosets(center: jax.Array, sigma: jax.Array, kind: str, mesh: Mesh | None) -> Mass:
    """The mass of the unscaled named lattice round `center`."""
    n = len(center)

    @jax.checkpoint
    def on_tile(center: jax.Array, sigma: jax.Array) -> Mass:
        return jax.vmap(functools.partial(_mass_at, kind, center))(sigma)

    num_words = 1 if kind == "Z" else len(_cosets(kind, n).words)
    return map_over_sigma(on_tile, center, sigma, n * num_words, mesh)
