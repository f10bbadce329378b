"""The Gaussian mass of a q-ary lattice, as a sum over its syndromes or over its words.

All terms are positive. The same code runs in NumPy and, with derivatives, in JAX.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlgs.core.arrays import AnyArray, namespace
from jaxlgs.integers.normalizer import log_mass_over_nearest
from jaxlgs.lattices.construction_a import Code


class SplitMass(NamedTuple):
    """exp(`log_rest` − `square` / 2σ²), where `square` is the least squared distance of a set.

    One logarithm would lose the count of tied points at small σ. An empty set is infinitely far.
    """

    square: AnyArray
    log_rest: AnyArray

    def log(self, sigma: AnyArray) -> AnyArray:
        return self.log_rest - self.square / sigma / sigma / 2

    def total(self, sigma: AnyArray) -> tuple["SplitMass", AnyArray]:
        """The sum along the first axis, and each term's share of it."""
        xp = namespace(*self, sigma)
        least, is_there = self.square.min(axis=0), xp.isfinite(self.square)
        is_any = xp.isfinite(least)
        excess = xp.where(is_there, self.square - xp.where(is_any, least, 0)[None], 0)
        logs = xp.where(is_there, self._replace(square=excess).log(sigma), -xp.inf)
        top = xp.where(is_any, logs.max(axis=0), 0)
        terms = xp.exp(logs - top[None])
        # The largest term is kept apart, so that a sum near it keeps the digits of the others.
        is_top = logs == top[None]
        ties = xp.where(is_top, terms, 0).sum(axis=0) - 1
        others = xp.where(is_any, xp.where(is_top, 0, terms).sum(axis=0) + ties, 0)
        return SplitMass(least, top + xp.log1p(others)), terms / (1 + others[None])


def nearest_in_classes(center: AnyArray, modulus: int) -> AnyArray:
    """For each coordinate and each residue, the integer of that class nearest the centre."""
    xp = namespace(center)
    residues = xp.arange(modulus, dtype=center.dtype)[None]
    return residues + modulus * xp.round((center[:, None] - residues) / modulus)


def class_masses(center: AnyArray, scales: AnyArray, sigma: AnyArray, modulus: int) -> SplitMass:
    """Of each coordinate's classes r + qZ, where a unit along it has the length `scales`."""
    gaps, scales = center[:, None] - nearest_in_classes(center, modulus), scales[:, None]
    log_rest = log_mass_over_nearest(sigma / scales / modulus, gaps / modulus)
    return SplitMass((gaps * scales) ** 2, log_rest)


def sum_over_syndromes(
    code: Code, classes: SplitMass, sigma: AnyArray, keep: Callable[[AnyArray], Any]
) -> tuple[SplitMass, Any]:
    """The lattice's mass, from that of every syndrome of the first i coordinates in turn.

    Also `keep(shares)` for each i. `shares[r, s]` is the chance that coordinate i is in class r,
    given the syndrome s of it and of those before it. The last check is the lowest digit of s.
    """
    xp = namespace(*classes, sigma)
    residues = xp.arange(code.modulus, dtype=np.int32)[:, None]

    def add_coordinate(before: SplitMass, level: Any) -> tuple[SplitMass, Any]:
        column, own = level
        sources = xp.zeros_like(residues)
        for j, order in reversed(list(enumerate(code.orders))):
            digits = (xp.arange(order, dtype=np.int32)[None] - residues * column[j]) % order
            sources = digits[:, :, None] * sources.shape[1] + sources[:, None]
            sources = sources.reshape(code.modulus, -1)
        terms = SplitMass(*(a[sources] + b[:, None] for a, b in zip(before, own, strict=True)))
        after, shares = terms.total(sigma)
        return after, keep(shares)

    square = xp.where(xp.arange(math.prod(code.orders)) == 0, 0, xp.inf).astype(classes[1].dtype)
    start = SplitMass(square, xp.zeros_like(square))
    last, kept = _scan(add_coordinate, start, (code.rows.T.astype(np.int32), classes))
    return SplitMass(last.square[0], last.log_rest[0]), kept


def sum_over_words(
    words: np.ndarray, classes: SplitMass, sigma: AnyArray
) -> tuple[SplitMass, AnyArray]:
    """The lattice's mass, and each codeword's share of it."""

    def add_coordinate(before: SplitMass, level: Any) -> tuple[SplitMass, None]:
        column, own = level
        return SplitMass(*(a + b[column] for a, b in zip(before, own, strict=True))), None

    zeros = namespace(*classes).zeros(len(words), classes.log_rest.dtype)
    return _scan(add_coordinate, SplitMass(zeros, zeros), (words.T, classes))[0].total(sigma)


def _scan(step: Callable[[SplitMass, Any], Any], carry: SplitMass, levels: Any) -> Any:
    if namespace(*carry) is not np:
        return jax.lax.scan(step, carry, levels)
    kept = []
    for column, *own in zip(levels[0], *levels[1], strict=True):
        carry, result = step(carry, (column, own))
        kept.append(result)
    return carry, None if kept[0] is None else np.stack(kept)
