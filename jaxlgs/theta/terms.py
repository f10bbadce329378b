"""Summing a planned theta series on the device.

σ's axis is cut into pieces. Within one, the first `split` levels are summed in the dual, by
Jacobi's formula, and the others directly:

    mass = s^split / (their volume) · Σ weight · exp(−primal / 2σ² − 2π²σ² · dual).

Each piece's leading term is kept apart, so that a sum near 1 keeps its relative accuracy.
Lengths are in a unit of the plan's choosing, near the lattice's shortest level.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxlgs.core.arrays import SQRT_2PI, AnyArray, ceil_divide, nan_unless, without_rounding
from jaxlgs.core.compiling import compiled
from jaxlgs.core.devices import Tiling, on_cpu
from jaxlgs.integers.quantile import horner

ABSENT = -1e30  # the logarithm of a padding term's count
_NEGLIGIBLE = 60.0
_PIECE_MULTIPLE = 4


class Pieces(NamedTuple):
    upper: AnyArray  # the largest σ of each piece
    split: AnyArray
    log_dual_volume: AnyArray  # of the first `split` levels
    log_primal_volume: AnyArray
    lead: AnyArray  # the least `primal`
    lag: AnyArray = None  # unused, but stored plans hold it

    def index_of(self, sigma: jax.Array) -> jax.Array:
        return (sigma[:, None] > self.upper[None, :-1]).sum(axis=1, dtype=jnp.int32)


class Chunks(NamedTuple):
    """The other terms, in rows of equal length that each belong to one piece, or to none (−1)."""

    piece: AnyArray
    primal: AnyArray  # less the piece's lead
    dual: AnyArray
    log_count: AnyArray
    weight: AnyArray


class Powers(NamedTuple):
    """Terms whose norms are evenly spaced: a polynomial for a primal piece, and one for a dual."""

    first: AnyArray  # the least norm of each piece
    spacing: AnyArray
    counts: AnyArray  # a row for each power


class Terms(NamedTuple):
    pieces: Pieces
    others: Chunks | Powers

    @property
    def chunks(self) -> Chunks:
        assert isinstance(self.others, Chunks)  # only closed forms have powers
        return self.others


class Mass(NamedTuple):
    """Views of the mass within the basis's span, each computed without cancellation.

    For probabilities, log mass = `log_rest` − `lead` / 2, where `lead` is a near point's squared
    distance over σ². That σ counts as a constant in derivatives: see `log_share`.
    """

    log_mass: jax.Array
    log_relative: jax.Array  # log(mass · volume / sⁿ), which tends to 0 as σ grows
    log_flatness: jax.Array  # log(exp(log_relative) − 1), meaningful at centre 0
    lead: jax.Array
    log_rest: jax.Array

    def log_share(self, squared_distance: jax.Array, sigma: jax.Array) -> jax.Array:
        """The log-probability of a point whose squared distance is in the units of `lead`."""
        excess = without_rounding(squared_distance - self.lead, self.lead)
        log_sigma = jnp.log(sigma)
        return (
            -excess * jnp.exp(2 * (jax.lax.stop_gradient(log_sigma) - log_sigma)) / 2
            - self.log_rest
        )


def log_flatness_from(log_relative: jax.Array) -> jax.Array:
    """log(exp(log_relative) − 1), or NaN where `log_relative` has underflowed."""
    is_sound = log_relative > jnp.finfo(log_relative.dtype).tiny * 2**24
    excess = jnp.where(is_sound, log_relative, 1)
    share = -jnp.expm1(-excess)
    scale = jax.lax.stop_gradient(share)  # the logarithm's second derivative would overflow
    return jnp.where(is_sound, excess + jnp.log(scale) + jnp.log(share / scale), jnp.nan)


def pad_pieces(values: Sequence[Any]) -> np.ndarray:
    """Repeats the last piece, so that most plans share their shapes and so their compiled code."""
    return np.array([*values, *[values[-1]] * (-len(values) % _PIECE_MULTIPLE)])


def into_chunks(columns: Sequence[Sequence[np.ndarray]], fill: Sequence[float]) -> list[np.ndarray]:
    """Each chunk's piece, then each column in chunks. `columns[p]` holds piece p's columns."""
    longest = max(len(piece[0]) for piece in columns)
    # Few shapes, so that a new plan seldom compiles again. Chunks of padding are skipped.
    size = 256 if longest <= 4096 else 4096
    counts = [ceil_divide(len(piece[0]), size) for piece in columns]
    total = next((few for few in (8, 32) if sum(counts) <= few), ceil_divide(sum(counts), 64) * 64)
    owner = np.full(total, -1, np.int32)
    owner[: sum(counts)] = np.repeat(np.arange(len(columns)), counts)
    result = [owner]
    for parts, padding in zip(zip(*columns, strict=True), fill, strict=True):
        flat = np.full((total * size, *parts[0].shape[1:]), padding, np.result_type(*parts))
        for part, start in zip(parts, size * np.cumsum([0, *counts[:-1]]), strict=True):
            flat[start : start + len(part)] = part
        result.append(flat.reshape(total, size, *flat.shape[1:]))
    return result


def term_chunks(columns: Sequence[Sequence[np.ndarray]]) -> Chunks:
    return Chunks(*into_chunks(columns, fill=(0.0, 0.0, ABSENT, 0.0)))


def _sum_chunks(chunks: Chunks, piece: jax.Array, sigma: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The sum of each σ's terms as `scaled · exp(shift)`."""
    Sum = tuple[jax.Array, jax.Array]
    primal_rate, dual_rate = 0.5 / sigma**2, 2 * (math.pi * sigma) ** 2

    @jax.checkpoint
    def add(total: Sum, chunk: Chunks) -> Sum:
        scaled, shift = total
        exponents = chunk.log_count[None] - (
            primal_rate[:, None] * chunk.primal[None] + dual_rate[:, None] * chunk.dual[None]
        )
        exponents = jnp.where((piece == chunk.piece)[:, None], exponents, ABSENT)
        new_shift = jnp.maximum(shift, jax.lax.stop_gradient(exponents).max(axis=1))
        terms = chunk.weight[None] * jnp.exp(exponents - new_shift[:, None])
        return scaled * jnp.exp(shift - new_shift) + terms.sum(axis=1), new_shift

    def add_if_needed(total: Sum, chunk: Chunks) -> tuple[Sum, None]:
        least = primal_rate * chunk.primal.min() + dual_rate * chunk.dual.min()
        is_negligible = chunk.log_count.max() - least < total[1] - _NEGLIGIBLE
        is_needed = ((piece == chunk.piece) & ~is_negligible).any()
        return jax.lax.cond(is_needed, add, lambda total, _: total, total, chunk), None

    start = jnp.zeros_like(sigma), jnp.full_like(sigma, ABSENT / 2)
    return jax.lax.scan(add_if_needed, start, chunks)[0]


def _sum_powers(powers: Powers, piece: jax.Array, sigma: jax.Array) -> tuple[jax.Array, jax.Array]:
    """As `_sum_chunks`, with one exponential in all."""
    first, spacing, *counts = (
        jnp.where(piece == 0, pair[0], pair[1]) for pair in (*powers[:2], *powers.counts)
    )
    rate = jnp.where(piece == 0, 0.5 / sigma**2, 2 * (math.pi * sigma) ** 2)
    return horner(counts, jnp.exp(-rate * spacing)), -rate * first


def clipped_width(sigma: jax.Array) -> jax.Array:
    """Beyond these bounds every term but the first is zero, and derivatives would overflow."""
    bound = float(jnp.finfo(sigma.dtype).max) ** (1 / 6.2)
    return jnp.clip(sigma, 1 / bound, bound**2)


def sum_terms(terms: Terms, dimension: int, sigma: jax.Array) -> tuple[Mass, jax.Array]:
    """The mass at each σ of a vector, and the logarithm of the sum over its leading term."""
    piece = terms.pieces.index_of(sigma)
    here = jax.tree.map(lambda column: column[piece], terms.pieces)
    clipped = clipped_width(sigma)
    if isinstance(terms.others, Powers):
        scaled, shift = _sum_powers(terms.others, piece, clipped)
    else:
        scaled, shift = _sum_chunks(terms.others, piece, clipped)

    is_small = shift < 0
    small = jnp.log1p(jnp.where(is_small, scaled * jnp.exp(jnp.minimum(shift, 0)), 0))
    apart = jnp.exp(-jnp.maximum(shift, 0))
    large = shift + jnp.log(jnp.where(is_small, 1, scaled + apart))
    # Only a level some 10¹² times the shortest can still matter where float32 clips σ.
    is_lost = (sigma > clipped) & ((here.split < dimension) | (shift > -_NEGLIGIBLE))
    over_lead = nan_unless(~is_lost, jnp.where(is_small, small, large))
    log_sum = over_lead - here.lead / sigma / sigma / 2

    log_s = jnp.log(sigma * SQRT_2PI)
    relative = log_sum - (dimension - here.split) * log_s + here.log_primal_volume
    is_dual = here.split == dimension
    dual_flatness = shift + jnp.log(jnp.where(is_dual & (scaled > 0), scaled, 1))
    flatness = jnp.where(is_dual, dual_flatness, log_flatness_from(relative))
    log_factor, frozen = here.split * log_s - here.log_dual_volume, jax.lax.stop_gradient(sigma)
    lead = here.lead / frozen / frozen
    return Mass(log_sum + log_factor, relative, flatness, lead, over_lead + log_factor), over_lead


def map_over_sigma(
    function: Callable[[Any, jax.Array], Any],
    shared: Any,
    sigma: jax.Array,
    values_each: int,
    mesh: Mesh | None,
) -> Any:
    """`function(shared, vector of σ)` over an array of any shape, in bounded memory."""
    budget = 2**15 if on_cpu() else 2**24
    tiling = Tiling.of(sigma.size, max(budget // values_each, 1), mesh)
    result = tiling.map(lambda shared, _, tile: function(shared, tile), shared, sigma.ravel())
    return jax.tree.map(lambda leaf: leaf.reshape(sigma.shape), result)


@compiled("dimension", "mesh")
def evaluate_terms(terms: Terms, sigma: jax.Array, dimension: int, mesh: Mesh | None) -> Mass:
    def on_tile(terms: Terms, sigma: jax.Array) -> Mass:
        return sum_terms(terms, dimension, sigma)[0]

    values_each = 1 if isinstance(terms.others, Powers) else terms.others.primal.shape[1]
    return map_over_sigma(on_tile, terms, sigma, values_each, mesh)
