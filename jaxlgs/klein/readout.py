"""From the kernel's steps to the caller's coefficients and points."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp

from jaxlgs.core import checks
from jaxlgs.core.arrays import (
    AnyArray,
    as_real,
    expand_like,
    fits_floats,
    matmul,
    nan_unless,
    real_dtype,
)
from jaxlgs.core.errors import Refusal
from jaxlgs.core.pytrees import pytree
from jaxlgs.core.tracing import require, to_device, without_derivatives
from jaxlgs.prepare.problem import Problem


@pytree
class Draws:
    """`coefficients` (N, n) are the integers x, and `points` (N, m) are Bx.

    `num_trials` counts the Klein draws spent. `is_valid` (N,) is False only under a trace, where
    bad input or an exhausted budget cannot raise; such a row's points are NaN.
    """

    coefficients: jax.Array
    points: jax.Array
    num_trials: jax.Array
    is_valid: jax.Array


class Readout(NamedTuple):
    """coefficients = anchor + transform · steps, and points = origin + basis · steps."""

    anchor: jax.Array  # (n,), or a row for each draw
    transform: AnyArray | None
    origin: jax.Array
    basis: jax.Array
    is_valid: jax.Array

    @classmethod
    def of(cls, problem: Problem) -> "Readout":
        frame, transform = problem.frame, problem.frame.transform
        origin, basis = frame.points(problem.placement.anchor, problem.shift), frame.lattice.basis
        for part in (origin, basis):
            cause = f"the points would overflow {real_dtype()}"
            require(fits_floats(part), cause, *checks.float64_or("scale the lattice down"))
        if transform is not None:
            transform, _ = checks.device_integers(transform, "coefficients in the given basis")
        anchor, is_valid = problem.anchor()
        return to_device(without_derivatives(cls(anchor, transform, origin, basis, is_valid)))

    def draws(self, steps: jax.Array, num_trials: AnyArray, is_valid: jax.Array) -> Draws:
        """From steps of shape (N, n)."""
        chex.assert_shape(steps, (None, self.basis.shape[1]))
        integers = steps.astype(self.anchor.dtype)
        if self.transform is not None:
            integers = matmul(integers, self.transform.T)
        points = expand_like(self.origin, steps) + matmul(steps, self.basis.T)
        is_valid = jnp.broadcast_to(is_valid & self.is_valid, steps.shape[:1])
        coefficients = expand_like(self.anchor, steps) + integers
        return Draws(
            coefficients, nan_unless(is_valid[:, None], points), as_real(num_trials), is_valid
        )


def checked_num_samples(num_samples: int, readout: Readout) -> int:
    num_samples = checks.count(num_samples, "num_samples")
    values = num_samples * sum(readout.basis.shape)
    checks.require_memory(values, f"{num_samples} draws", "draw them in several calls")
    if num_samples >= 2**31:
        raise Refusal("one call gives fewer than 2**31 draws", "split the key and call again")
    return num_samples
