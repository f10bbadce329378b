"""Measuring the terms of a theta series, on the host or the device."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core.arrays import AnyArray, matmul, namespace, with_value
from jaxlgs.lattices.frame import Frame

_TIE_EPSILONS = 16


class Shape(NamedTuple):
    """A reduced lattice and a centre, in Gram–Schmidt coordinates and the plan's unit of length."""

    triangle: AnyArray
    inverse: AnyArray
    center: AnyArray

    @classmethod
    def of(cls, frame: Frame, offset: AnyArray, unit: AnyArray) -> "Shape":
        norms = frame.levels.norms / unit
        inverse = frame.levels.inverse_coupling / norms[None, :]
        return cls(norms[:, None] * frame.levels.coupling, inverse, norms * offset)

    def squashed(self, factors: AnyArray) -> "Shape":
        """With each level's lengths multiplied by its factor."""
        return Shape(
            factors[:, None] * self.triangle, self.inverse / factors[None, :], factors * self.center
        )

    def is_dual(self, split: AnyArray) -> AnyArray:
        levels = namespace(self.triangle).arange(len(self.center), dtype=self.triangle.dtype)
        return levels[None, :] < split

    def position(self, vectors: AnyArray, split: AnyArray) -> AnyArray:
        """Each row's point less the centre. Its first `split` entries are dual, and add nothing."""
        steps = namespace(self.triangle).where(self.is_dual(split), 0, self._real(vectors))
        return matmul(steps, self.triangle.T) - self.center[None, :]

    def norm(self, vector: AnyArray, split: AnyArray) -> AnyArray:
        position = self.position(vector[None], split)
        return (namespace(position).where(self.is_dual(split), 0, position) ** 2).sum()

    def waves(self, vectors: AnyArray, split: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Each row's dual vector and its phase."""
        xp = namespace(self.triangle)
        frequency = xp.where(self.is_dual(split), matmul(self._real(vectors), self.inverse), 0)
        return frequency, 2 * math.pi * (frequency * self.position(vectors, split)).sum(axis=1)

    def gaps(self, vectors: AnyArray, lead: AnyArray, split: AnyArray) -> AnyArray:
        """From `lead` to each row along the primal levels: exactly 0 above where they differ."""
        gaps = matmul(self._real(vectors) - self._real(lead)[None], self.triangle.T)
        return namespace(gaps).where(self.is_dual(split), 0, gaps)

    def excesses(self, vectors: AnyArray, lead: AnyArray, split: AnyArray) -> AnyArray:
        """Each row's primal norm less that of `lead`. Column j counts the levels from j up.

        The norms themselves are never formed, as a long level's share would swamp the others.
        """
        gaps, start = self.gaps(vectors, lead, split), self.position(lead[None], split)
        return _sums_from_the_top(
            gaps * (gaps + 2 * start), abs(gaps) * (abs(gaps) + 2 * abs(start))
        )

    def shortfall(self, least_excesses: AnyArray, factors: AnyArray) -> AnyArray:
        """The most by which a true excess can fall short of its squashed one.

        `least_excesses` is the least of each column of the squashed `excesses`. The true excess
        is the first column plus a positive multiple of each column at which the factors drop.
        """
        xp = namespace(least_excesses)
        deficits = xp.maximum(-least_excesses[1:], 0) / factors[1:] / factors[1:]
        return xp.where(factors[1:] < factors[:-1], deficits, 0).sum()

    def log_volumes(self, splits: AnyArray) -> tuple[AnyArray, AnyArray]:
        xp = namespace(self.triangle)
        log_norms = xp.log(xp.diag(self.triangle))[None, :]
        is_dual = self.is_dual(splits[:, None])
        return xp.where(is_dual, log_norms, 0).sum(axis=1), xp.where(is_dual, 0, log_norms).sum(
            axis=1
        )

    def _real(self, integers: AnyArray) -> AnyArray:
        return namespace(self.triangle).asarray(integers).astype(self.triangle.dtype)


def _sums_from_the_top(terms: AnyArray, sizes: AnyArray) -> AnyArray:
    """Running sums from the last column. One that is only rounding is a tie, and starts afresh."""
    xp, tolerance = namespace(terms), _TIE_EPSILONS * float(np.finfo(terms.dtype).eps)

    def add(
        carry: tuple[AnyArray, ...], level: tuple[AnyArray, ...]
    ) -> tuple[tuple[AnyArray, ...], AnyArray]:
        total, size = carry[0] + level[0], carry[1] + level[1]
        is_tie = abs(total) < tolerance * size
        total = xp.where(is_tie, 0, total)
        return (total, xp.where(is_tie, 0, size)), total

    carry: tuple[AnyArray, ...] = (xp.zeros_like(terms[:, 0]),) * 2
    if xp is np:
        sums = np.empty_like(terms)
        for level in reversed(range(terms.shape[1])):
            carry, sums[:, level] = add(carry, (terms[:, level], sizes[:, level]))
        return sums
    levels = jax.lax.stop_gradient((terms.T, sizes.T))
    plain = matmul(terms, jnp.tri(terms.shape[1], dtype=terms.dtype))
    return with_value(plain, jax.lax.scan(add, carry, levels, reverse=True)[1].T)
