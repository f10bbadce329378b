"""Closed forms at any centre, for the named lattices that are unions of cosets of Dn or Zn.

A coset's mass is a product over coordinates, restricted to an even or an odd sum.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxlgs.core.arrays import SQRT_2PI
from jaxlgs.integers.normalizer import log_level_mass
from jaxlgs.lattices.codes import codewords, golay_generators, reed_muller_generators
from jaxlgs.lattices.lattice import Family
from jaxlgs.theta.shells import squared_volume
from jaxlgs.theta.terms import ABSENT, Mass, map_over_sigma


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


def _log_even_products(even: jax.Array, odd: jax.Array) -> jax.Array:
    """Σ over choices with an even number of odd factors, along axis 0, without any subtraction."""
    while len(even) > 1:
        if len(even) % 2:
            even = jnp.concatenate([even, jnp.zeros_like(even[:1])])
            odd = jnp.concatenate([odd, jnp.full_like(odd[:1], ABSENT)])
        (even_a, even_b), (odd_a, odd_b) = jnp.split(even, 2), jnp.split(odd, 2)
        even = jnp.logaddexp(even_a + even_b, odd_a + odd_b)
        odd = jnp.logaddexp(even_a + odd_b, odd_a + even_b)
    return even[0]


def _mass_at(kind: str, center: jax.Array, sigma: jax.Array) -> Mass:
    n = len(center)
    log_cell = n * jnp.log(sigma * SQRT_2PI) - math.log(squared_volume(kind, n)) / 2
    is_wide = log_cell > 0

    def log_masses(width: jax.Array, offset: jax.Array, log_share: float) -> jax.Array:
        relative = log_level_mass(width, offset, relative=True) + log_share
        return jnp.where(is_wide, relative, log_level_mass(width, offset))

    if kind == "Z":
        total = log_masses(sigma, center, 0.0).sum()
    else:
        spacing, modulus, words = _cosets(kind, n)
        period = 2 * modulus
        offsets = (
            center[:, None] / spacing - jnp.arange(period, dtype=center.dtype)[None]
        ) / period
        table = log_masses(sigma / (spacing * period), offsets, -math.log(2))
        even, odd = (
            jnp.take_along_axis(table, jnp.asarray((words.T + shift) % period), axis=1)
            for shift in (0, modulus)
        )
        total = jax.nn.logsumexp(_log_even_products(even, odd))
        total = jnp.where(is_wide, total + math.log(2 / len(words)), total)
    relative = jnp.where(is_wide, total, total - log_cell)
    return Mass(
        jnp.where(is_wide, total + log_cell, total), relative, jnp.full_like(total, jnp.nan)
    )


@jax.jit(static_argnames=("kind", "mesh"))
def evaluate_cosets(center: jax.Array, sigma: jax.Array, kind: str, mesh: Mesh | None) -> Mass:
    """The mass of the unscaled named lattice round `center`."""
    n = len(center)

    @jax.checkpoint
    def on_tile(center: jax.Array, sigma: jax.Array) -> Mass:
        return jax.vmap(functools.partial(_mass_at, kind, center))(sigma)

    num_words = 1 if kind == "Z" else len(_cosets(kind, n).words)
    return map_over_sigma(on_tile, center, sigma, n * num_words, mesh)
