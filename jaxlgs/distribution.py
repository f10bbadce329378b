"""The lattice Gaussian distribution."""

import copy
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxlgs.core import checks
from jaxlgs.core.arrays import (
    AnyArray,
    as_real,
    expand_like,
    is_float32,
    is_traced,
    matmul,
    namespace,
    nan_unless,
    without_derivatives,
)
from jaxlgs.core.compensated import float32_remainder, host_value, two_sum, usable_remainder
from jaxlgs.core.errors import Refusal
from jaxlgs.core.pytrees import host_field, pytree
from jaxlgs.lattices.admission import require_symmetric, traced_cholesky
from jaxlgs.lattices.exact import ExactMatrix, exact_array
from jaxlgs.lattices.frame import Center, Frame, whitened
from jaxlgs.lattices.lattice import Lattice, subtract_points
from jaxlgs.theta.mass import log_outside_factor, mass_in_span, theta_series
from jaxlgs.theta.series import ThetaSeries, in_units
from jaxlgs.theta.terms import Mass

# With the lattice more squared widths away than this, float32 cannot tell near ties apart.
_FLOAT32_LEAD = 200


@pytree
class LatticeGaussian:
    """Gives each point v of `lattice` a probability proportional to exp(−‖v − c‖² / 2σ²).

    With `shift=t` the points are those of the coset Bx + t. The basis, σ, the centre and the
    shift are pytree leaves, so any of them may be traced.

    >>> target = lgs.LatticeGaussian(lgs.named_lattice("Z1"), sigma=0.2, center=[0.5])
    >>> jnp.exp(target.log_prob([[0], [1]])).round(3).tolist()
    [0.5, 0.5]
    """

    lattice: Lattice
    sigma: AnyArray
    center: AnyArray
    shift: AnyArray
    _whitening: AnyArray = dataclasses.field(repr=False)
    _remainders: AnyArray = dataclasses.field(repr=False)  # of the centre and the shift
    _exact_center: np.ndarray | None = host_field()  # less the shift

    def __init__(
        self, lattice: Lattice, sigma: Any, center: Any = None, *, shift: Any = None
    ) -> None:
        vectors = Center.single(lattice, center), Center.single(lattice, shift, "the shift")
        self.lattice, self.sigma = lattice, checks.positive_scalar(sigma, "sigma")
        self.center, self.shift = (vector.floats() for vector in vectors)
        self._whitening = None
        self._remainders = float32_remainder(self.center), float32_remainder(self.shift)
        if not is_traced(vectors):
            self.center.flags.writeable = self.shift.flags.writeable = False
            self._exact_center = vectors[0].value
            if shift is not None:
                first, second = (ExactMatrix.of(vector.value).to_numbers() for vector in vectors)
                self._exact_center = exact_array(first - second, "the centre")

    @classmethod
    def from_covariance(
        cls, lattice: Lattice, covariance: Any, center: Any = None, *, shift: Any = None
    ) -> "LatticeGaussian":
        """Probabilities proportional to exp(−(v − c)ᵀ Σ⁻¹ (v − c) / 2), for an m × m matrix Σ.

        The result's `sigma` is 1, and any `proposal_sigma` is a multiple of it.
        """
        target = cls(lattice, 1.0, center, shift=shift)
        target._whitening = _inverse_root(covariance, lattice.ambient_dimension)
        return target

    def log_prob(self, coefficients: Any, series: ThetaSeries | None = None) -> jax.Array:
        """The normalised log-probability of coefficients of shape (..., n)."""
        frame, mass = frame_of(self), self._mass_in_span(series)
        deviations = level_deviations(self, frame, coefficients)
        lengths = deviations * expand_like(frame.levels.norms, deviations)
        scaled = in_units(lengths, without_derivatives(self.sigma))
        sigma = self.sigma if is_traced(self.sigma) else as_real(1.0)
        value = mass.log_share((scaled**2).sum(axis=-1), sigma)
        if is_float32() and not is_traced(value) and mass.lead > _FLOAT32_LEAD:
            with jax.enable_x64(True):
                precise = np.asarray(self.log_prob(coefficients, series))
            return as_real(np.maximum(precise, np.finfo(np.float32).min))
        return value

    def log_mass(self, series: ThetaSeries | None = None) -> jax.Array:
        """The logarithm of the normaliser: `jaxlgs.log_mass`, with any shift or covariance."""
        return self._mass_in_span(series).log_mass + log_mass_outside_span(self)

    def theta_series(self, **options: Any) -> ThetaSeries:
        """`jaxlgs.theta_series` for this target, with any shift or covariance."""
        lattice, center = spherical_form(self)
        return theta_series(lattice, center.value, **options)

    def points(self, coefficients: Any) -> jax.Array:
        """The points Bx + t of coefficients of shape (..., n), such as a run's positions."""
        x = checks.coefficient_array(coefficients, self.lattice.dimension)
        if is_traced(self.lattice, self.shift, x):
            return _nan_if_marked(
                x, -subtract_points(-as_real(self.shift), self.lattice, jnp.asarray(x))
            )
        return as_real(-Frame.of(self.lattice).residual(Center(-np.asarray(self.shift)), x))

    def _mass_in_span(self, series: ThetaSeries | None) -> Mass:
        lattice, center = spherical_form(self)
        return mass_in_span(lattice, sigma_of(self), center, series)


def _inverse_root(covariance: Any, size: int) -> AnyArray:
    matrix = checks.real_array(covariance, "the covariance")
    if matrix.shape != (size, size):
        raise Refusal(
            f"the covariance has shape {matrix.shape}, but the lattice's points need {(size, size)}"
        )
    if is_traced(matrix):
        root = traced_cholesky(matrix)
        return jax.scipy.linalg.solve_triangular(root, jnp.eye(size), lower=True)
    require_symmetric(matrix, "the covariance")
    try:
        return scipy.linalg.solve_triangular(np.linalg.cholesky(matrix), np.eye(size), lower=True)
    except np.linalg.LinAlgError:
        raise Refusal(
            "the covariance is not positive definite", "every eigenvalue must be above zero"
        ) from None


def require_target(target: Any) -> None:
    if not isinstance(target, LatticeGaussian):
        raise Refusal(
            f"expected a LatticeGaussian, not {type(target).__name__}",
            "build one with LatticeGaussian(lattice, sigma, center)",
        )


def sigma_of(target: LatticeGaussian) -> AnyArray:
    """σ, checked again because a tree operation may have replaced it."""
    return checks.positive_scalar(target.sigma, "sigma")


def center_of(target: LatticeGaussian) -> Center:
    """The centre as the unshifted lattice sees it."""
    if target._exact_center is not None:
        return Center(target._exact_center)
    pairs = list(zip((target.center, target.shift), target._remainders, strict=True))
    if not is_traced(pairs):
        return Center.single(target.lattice, host_value(*pairs[0]) - host_value(*pairs[1]))
    value, lost = two_sum(as_real(target.center), -as_real(target.shift))
    remainder = usable_remainder(*pairs[0]) - usable_remainder(*pairs[1])
    return Center(value, remainder + jax.lax.stop_gradient(lost))


def _whitening_of(target: LatticeGaussian) -> AnyArray:
    require_target(target)
    if target._whitening is None or is_traced(target._whitening):
        return target._whitening
    return np.asarray(target._whitening, np.float64)


def frame_of(target: LatticeGaussian) -> Frame:
    whitening = _whitening_of(target)
    return Frame.of(target.lattice, whitening)


def short_frame_of(target: LatticeGaussian) -> Frame:
    """For results that do not depend on the basis."""
    whitening = _whitening_of(target)
    return Frame.short(target.lattice, whitening)


def whiten(target: LatticeGaussian, vectors: AnyArray) -> AnyArray:
    return vectors if target._whitening is None else matmul(vectors, target._whitening.T)


def spherical_form(target: LatticeGaussian) -> tuple[Lattice, Center]:
    """A lattice and a centre with the same mass at the target's σ, and no covariance."""
    if target._whitening is None:
        return target.lattice, center_of(target)
    residual = short_frame_of(target).place(center_of(target)).residual
    return whitened(target.lattice, target._whitening), Center(whiten(target, residual))


def level_deviations(target: LatticeGaussian, frame: Frame, coefficients: Any) -> AnyArray:
    """Klein's centre less the coefficient, at each level."""
    x = checks.coefficient_array(coefficients, target.lattice.dimension)
    return _nan_if_marked(x, frame.offsets(center_of(target), x))


def _nan_if_marked(coefficients: AnyArray, rows: AnyArray) -> AnyArray:
    if not is_traced(coefficients):
        return rows
    return nan_unless(~checks.is_marked(coefficients).any(axis=-1, keepdims=True), rows)


def log_mass_outside_span(target: LatticeGaussian) -> jax.Array:
    if target.lattice.dimension == target.lattice.ambient_dimension:
        return as_real(0.0)
    frame = short_frame_of(target)
    outside = frame.outside_span(frame.place(center_of(target)).residual)
    return log_outside_factor(
        whiten(target, outside), namespace(target.sigma).asarray(target.sigma)
    )


def on_basis(target: LatticeGaussian, lattice: Lattice) -> LatticeGaussian:
    """The same distribution of points, on another basis of the same lattice."""
    moved = copy.copy(target)
    vars(moved)["lattice"] = lattice
    return moved
