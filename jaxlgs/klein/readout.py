"""From the kernel's steps to the caller's coefficients and points."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core import checks
from jaxlgs.core.arrays import (
    X64_REMEDY,
    AnyArray,
    as_real,
    expand_like,
    fits_floats,
    integer_dtype,
    is_traced,
    matmul,
    nan_unless,
    real_dtype,
    to_device,
    without_derivatives,
)
from jaxlgs.core.errors import Refusal
from jaxlgs.core.pytrees import pytree
from jaxlgs.klein.plan import fits_integers, reach
from jaxlgs.lattices.exact import integer_product, quotients
from jaxlgs.lattices.frame import Center, Frame, device_anchor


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
    def of(
        cls,
        frame: Frame,
        anchor: AnyArray,
        widths: AnyArray,
        transform: np.ndarray | None = None,
        shift: AnyArray = None,
    ) -> "Readout":
        """For a kernel that runs on `frame`, whose basis is the caller's times `transform`."""
        shift = np.zeros(frame.lattice.ambient_dimension) if shift is None else shift
        shift = shift if is_traced(shift) else np.asarray(shift, np.float64)
        origin, basis = -frame.residual(Center(-shift), anchor), frame.lattice.basis
        for part in (origin, basis):
            if not is_traced(part) and not fits_floats(part):
                raise Refusal(f"the points would overflow {real_dtype()}", f"{X64_REMEDY}")
        inverse_coupling, is_valid = frame.levels.inverse_coupling, True
        if transform is not None:
            floats = quotients(transform)
            checks.require_integer_range(np.abs(floats).max(), "coefficients in the given basis")
            inverse_coupling = floats @ inverse_coupling
            if is_traced(anchor):
                is_valid = fits_integers(matmul(as_real(anchor), floats.T), 0.0)
                anchor = matmul(anchor, transform.T.astype(integer_dtype()))
            else:
                anchor = integer_product(np.atleast_2d(anchor), transform.T).reshape(anchor.shape)
            transform = transform.astype(integer_dtype())
        steps = reach(inverse_coupling, widths)
        anchor = device_anchor(anchor, 0.0 if is_traced(steps) else steps.max())
        readout = cls(anchor, transform, origin, basis, is_valid & fits_integers(anchor, steps))
        return to_device(without_derivatives(readout))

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
