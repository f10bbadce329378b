"""Draws from an orthogonal sum: each part by itself."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core.arrays import AnyArray, as_real, ceil_divide, matmul
from jaxlgs.core.streams import Stream
from jaxlgs.core.tracing import to_device
from jaxlgs.klein.envelope import Trials
from jaxlgs.lattices.orthogonal import OrthogonalSum
from jaxlgs.prepare.problem import Problem
from jaxlgs.rejection.filling import Source, fill


class Correction(NamedTuple):
    """The weight that gives nearly orthogonal parts their true joint law."""

    form: AnyArray
    center: AnyArray
    log_bound: AnyArray

    @classmethod
    def of(cls, split: OrthogonalSum, problem: Problem) -> "Correction | None":
        if split.cross is None:
            return None
        offset, sigma = problem.placement.offset, problem.sigma
        # By Banaszczyk's bound, all but exp(−50) of the mass is within this many σ of the centre.
        radius = math.sqrt(len(offset)) + math.hypot(*(offset / problem.widths), 10)
        center = problem.frame.levels.inverse_coupling @ offset
        with np.errstate(over="ignore"):
            form = split.cross / sigma / sigma / 2
        return cls(form, center[:, None], split.distortion() * radius * radius / 2)

    def log_weight(self, steps: jax.Array) -> jax.Array:
        deviations = steps - self.center
        return -(deviations * matmul(self.form, deviations)).sum(axis=0) - self.log_bound


class Stack(NamedTuple):
    """Parts of one shape along a first axis, so that one compiled loop serves them all."""

    parts: Any
    numbers: AnyArray
    shares: AnyArray  # each one's expected trials, over those of the sum


class SumSource(NamedTuple):
    stacks: tuple[Stack, ...]
    order: AnyArray  # where each coefficient lies among those of the stacks
    correction: Correction | None

    @classmethod
    def of(
        cls,
        split: OrthogonalSum,
        parts: list[Source],
        shares: np.ndarray,
        correction: Correction | None,
    ) -> "SumSource":
        alike: dict[Any, list[int]] = {}
        for number, part in enumerate(parts):
            leaves, structure = jax.tree.flatten(part)
            kinds = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
            alike.setdefault((structure, kinds), []).append(number)
        stacks = tuple(
            Stack(jax.tree.map(_stacked, *(parts[i] for i in own)), np.array(own), shares[own])
            for own in alike.values()
        )
        indices = np.concatenate([split.indices[i] for own in alike.values() for i in own])
        return to_device(cls(stacks, np.argsort(indices), correction))

    @property
    def dimension(self) -> int:
        return len(self.order)

    @property
    def cost(self) -> float:
        return sum(len(stack.numbers) * _one_of(stack).cost for stack in self.stacks)

    @property
    def is_valid(self) -> bool:
        return True  # a part that is not finds no draw

    def num_lanes(self, size: int) -> int:
        return size if self.correction is None else ceil_divide(size, 3) + size // 32

    def trials(self, stream: Stream, allowance: jax.Array) -> Trials:
        size = len(stream.lane)

        def draw(one: Stack) -> tuple[jax.Array, jax.Array, jax.Array]:
            own = stream.child(one.numbers)
            steps, filled, trials = fill(one.parts, own, size, allowance * one.shares)
            return steps.T, filled, trials * (one.parts.dimension / self.dimension)

        blocks, filled, trials = zip(*(jax.lax.map(draw, s) for s in self.stacks), strict=True)
        steps = jnp.concatenate([block.reshape(-1, size) for block in blocks])[self.order]
        is_whole = jnp.arange(size, dtype=jnp.int32) < jnp.concatenate(filled).min()
        log_weight = as_real(0.0) if self.correction is None else self.correction.log_weight(steps)
        retries = jnp.maximum(jnp.concatenate(trials).sum() / size - 1, 0)
        return Trials(steps, jnp.where(is_whole, log_weight, -jnp.inf), retries)


def _stacked(*leaves: AnyArray) -> np.ndarray:
    return np.stack([np.asarray(leaf) for leaf in leaves])


def _one_of(stack: Stack) -> Source:
    """A part's shapes, without its values."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), stack.parts)
