"""Probabilities and moments from the listed terms at one σ, measured from the leading point."""

import math
from typing import NamedTuple

from jaxlgs.core.arrays import AnyArray, integer_dtype, matmul, namespace
from jaxlgs.core.tracing import alike, is_traced, without_derivatives
from jaxlgs.lattices.frame import Frame
from jaxlgs.theta.shape import Shape


class Listing(NamedTuple):
    frame: Frame  # on the plan's reduced basis
    anchor: AnyArray  # the point that the vectors step from, in that basis
    unit: AnyArray
    shape: Shape
    split: AnyArray
    lead: AnyArray
    integers: AnyArray  # the other terms, a row each
    counts: AnyArray  # 0 for padding, and for another piece's terms

    def in_given_basis(self, coefficients: AnyArray) -> AnyArray:
        """As the frame's own, except that a traced plan has a traced transform."""
        transform = self.frame.transform
        if transform is None or not is_traced(transform):
            return self.frame.in_given_basis(coefficients)
        return matmul(coefficients, transform.T.astype(integer_dtype()))

    def excess(self, points: AnyArray) -> AnyArray:
        """Squared distances less the leading term's, for lattice steps (N, m) from the anchor."""
        steps = self.frame.levels.coordinates(points).round()
        steps, split, *parts = alike(without_derivatives(steps), self.split, *self.shape)
        shape = Shape(*parts)
        smooth = namespace(steps).where(shape.is_dual(split), shape.position(steps, 0), 0)
        return shape.excesses(steps, self.lead, split)[:, 0] + (smooth**2).sum(axis=1)

    def moments(self, width: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The mean less the anchor, and the covariance, along the levels and in the plan's unit.

        The leading point adds nothing to either sum, so a tiny variance keeps its digits.
        """
        width, *parts = alike(width, *self.shape)
        shape, split, xp = Shape(*parts), self.split, namespace(width)
        # Padding repeats the leading point, and so cannot overflow.
        integers = xp.where(self.counts[:, None] > 0, self.integers, self.lead[None])
        frequency, phase = shape.waves(integers, split)
        gaps, waves = shape.gaps(integers, self.lead, split), 2 * math.pi * width * frequency
        excess = shape.excesses(integers, self.lead, split)[:, 0]
        sizes = xp.exp(-(excess / width / width + (waves**2).sum(axis=1)) / 2)
        sizes, waves = sizes * self.counts.astype(sizes.dtype), width * waves
        total = 1 + (sizes * xp.cos(phase)).sum()
        even, odd = sizes * xp.cos(phase) / total, sizes * xp.sin(phase) / total

        def products(weights: AnyArray, left: AnyArray, right: AnyArray) -> AnyArray:
            return matmul(left.T, weights[:, None] * right)

        # Along dual levels, Poisson's formula gives the moments about the centre.
        is_dual, mean = shape.is_dual(split)[0], matmul(even, gaps) + matmul(odd, waves)
        mixed, smooth = products(odd, gaps, waves), xp.diag(xp.where(is_dual, width**2, 0))
        second = (
            products(even, gaps, gaps) + mixed + mixed.T + smooth - products(even, waves, waves)
        )
        origin = xp.where(
            is_dual, shape.center, shape.gaps(self.lead[None], 0 * self.lead, split)[0]
        )
        return origin + mean, second - xp.outer(mean, mean)
