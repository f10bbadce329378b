"""From the kernel's steps to the caller's coefficients and points."""

import math
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core import checks
from jaxlgs.core.arrays import (
    AnyArray,
    as_real,
    expand_like,
    fits_floats,
    fresh_views,
    is_float32,
    matmul,
    nan_unless,
    real_dtype,
)
from jaxlgs.core.errors import Refusal
from jaxlgs.core.pytrees import pytree
from jaxlgs.core.tracing import is_traced, require, to_device, without_derivatives
from jaxlgs.lattices.exact import ExactMatrix, quotients
from jaxlgs.lattices.lattice import host_data
from jaxlgs.prepare.plan import reach
from jaxlgs.prepare.problem import Problem


@pytree
class Draws:
    """`coefficients` (N, n) are the integers x, and `points` (N, m) are Bx.

    `num_trials` counts the Klein draws spent. `is_valid` (N,) is False only under a trace, where
    bad input or an exhausted budget cannot raise; such a row's points are NaN.

    The coefficients are exact, but the points are floats: `point_error` (N,) bounds the rounding
    of any coordinate of a row. Where it is not 0, as for integers past 2²⁴ in float32, the row
    may be off the lattice, and `lattice.exact_points(coefficients)` gives the true Bx.

    The last two fields are None unless the call asked for a `total_variation`. Then they are the
    bound that holds, which is 0 if the draws are exact, and how many of the trials that became
    draws had a weight past the cap.
    """

    coefficients: jax.Array
    points: jax.Array
    num_trials: jax.Array
    is_valid: jax.Array
    point_error: AnyArray = None
    total_variation: AnyArray = None
    num_over_cap: AnyArray = None


class Readout(NamedTuple):
    """coefficients = anchor + transform · steps, and points = origin + basis · steps.

    With no origin, points = basis · coefficients, which spares a batch one product on the host.
    """

    anchor: jax.Array  # (n,), or a row for each draw
    transform: AnyArray | None
    origin: AnyArray
    basis: jax.Array
    is_valid: jax.Array
    cancelled: AnyArray = 0.0  # the origin carries the rounding of a sum of this size
    grain: AnyArray = 0.0  # a power of two that divides every coordinate of every point, or 0

    @classmethod
    def of(cls, problem: Problem) -> "Readout":
        frame, transform = problem.frame, problem.frame.transform
        basis, grain, (anchor, is_valid) = frame.lattice.basis, _grain(problem), problem.anchor()
        cause = f"the points would overflow {real_dtype()}"
        remedies = checks.float64_or("scale the lattice down")
        require(fits_floats(basis), cause, *remedies)
        origin, cancelled = None, np.zeros(is_valid.shape)
        if not _is_exact_without_origin(problem, grain):
            origin, cancelled = (
                frame.points(problem.placement.anchor, problem.shift),
                _cancelled(problem),
            )
            require(fits_floats(origin), cause, *remedies)
        if transform is not None:
            transform, _ = checks.device_integers(transform, "coefficients in the given basis")
        readout = without_derivatives(
            cls(anchor, transform, origin, basis, is_valid, cancelled, grain)
        )
        if anchor.ndim == 1:
            return to_device(readout)
        shared, rows = readout.by_rows()  # which go to the device tile by tile
        return to_device(shared)._replace(**fresh_views(rows))

    def by_rows(self) -> tuple["Readout", dict[str, jax.Array]]:
        """Of a batch: what all its draws share, and the fields that have a row for each."""
        names = "anchor", "origin", "is_valid", "cancelled"
        rows = {name: getattr(self, name) for name in names}
        return self._replace(**dict.fromkeys(names)), rows  # type: ignore[arg-type]

    def draws(self, steps: jax.Array, num_trials: AnyArray, is_valid: jax.Array) -> Draws:
        """From steps of shape (N, n)."""
        chex.assert_shape(steps, (None, self.basis.shape[1]))
        # Steps are drawn in columns, and XLA would transpose them again for each use.
        columns, steps = steps.T, jax.lax.optimization_barrier(steps.ravel()).reshape(steps.shape)
        integers = steps.astype(self.anchor.dtype)
        if self.transform is not None:
            integers = matmul(integers, self.transform.T)
        is_valid = jnp.broadcast_to(is_valid & self.is_valid, steps.shape[:1])
        coefficients = expand_like(self.anchor, steps) + integers
        origin = jnp.zeros(len(self.basis)) if self.origin is None else self.origin
        if self.origin is None:
            steps, columns = as_real(coefficients), as_real(coefficients).T
        points = expand_like(origin, steps) + matmul(steps, self.basis.T)
        points, error = nan_unless(is_valid[:, None], points), self._point_error(columns, origin)
        return Draws(
            coefficients, points, as_real(num_trials), is_valid, nan_unless(is_valid, error)
        )

    def _point_error(self, columns: jax.Array, origin: jax.Array) -> jax.Array:
        sizes = matmul(abs(self.basis).max(axis=0), abs(columns))
        sizes += abs(origin).max(axis=-1) + self.cancelled  # past every partial sum
        epsilon = float(jnp.finfo(sizes.dtype).eps)
        is_exact = sizes * (epsilon / 2) < self.grain
        return jnp.where(is_exact, 0, (len(columns) + 2) * epsilon * sizes)


def _is_exact_without_origin(problem: Problem, grain: float) -> bool:
    frame, anchor = problem.frame, problem.placement.anchor
    if is_traced(anchor, problem.widths) or anchor.ndim == 1 or anchor.dtype == object:
        return False
    lengths, steps = (
        abs(frame.lattice.basis).max(axis=0),
        reach(frame.levels.inverse_coupling, problem.widths),
    )
    largest = (abs(anchor) @ lengths).max() + steps @ lengths
    is_plain = frame.transform is None and problem.shift is None
    return is_plain and bool(largest * np.finfo(real_dtype()).eps / 2 < grain)


def _cancelled(problem: Problem) -> AnyArray:
    anchor, basis = problem.placement.anchor, problem.frame.lattice.basis
    anchor = quotients(anchor) if anchor.dtype == object else anchor.astype(float)
    sizes = matmul(abs(anchor), abs(basis).max(axis=0))
    return sizes * 2.0**-23 if is_float32() else sizes  # float32 sums it at twice its precision


def _grain(problem: Problem) -> float:
    lattice, shift = problem.frame.lattice, problem.shift
    if is_traced(lattice, shift):
        return 0.0
    host = host_data(lattice)
    if "denominator" not in host.plans:
        is_rational = not host.is_rounded and host.exact.scale == 1
        host.plans["denominator"] = host.exact.denominator if is_rational else 0
    denominator = host.plans["denominator"]
    if shift is not None:
        denominator = math.lcm(denominator, ExactMatrix.of(shift.value).denominator)
    return 1 / denominator if denominator.bit_count() == 1 else 0.0


def checked_num_samples(num_samples: int, readout: Readout) -> int:
    num_samples = checks.count(num_samples, "num_samples")
    values = num_samples * sum(readout.basis.shape)
    checks.require_memory(values, f"{num_samples} draws", "draw them in several calls")
    if num_samples >= 2**31:
        raise Refusal("one call gives fewer than 2**31 draws", "split the key and call again")
    return num_samples
