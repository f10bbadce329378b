"""The lattice Gaussian distribution."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxlgs.core import checks, linalg
from jaxlgs.core.arrays import AnyArray, as_real, expand_like, integer_dtype, is_float32, nan_unless
from jaxlgs.core.compensated import float32_remainder, host_value, two_sum, usable_remainder
from jaxlgs.core.errors import Refusal
from jaxlgs.core.pytrees import host_field, pytree
from jaxlgs.core.tracing import alike, in_units, is_traced, known_or, without_derivatives
from jaxlgs.lattices.admission import require_symmetric, traced_cholesky
from jaxlgs.lattices.exact import ExactMatrix, exact_array
from jaxlgs.lattices.frame import Center, Frame, whitened
from jaxlgs.lattices.lattice import Lattice
from jaxlgs.theta.mass import mass_in_span, theta_series
from jaxlgs.theta.routes import automatic_series
from jaxlgs.theta.series import ThetaSeries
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
    _exact_shift: np.ndarray | None = host_field()

    def __init__(
        self, lattice: Lattice, sigma: Any, center: Any = None, *, shift: Any = None
    ) -> None:
        vectors = Center.single(lattice, center), Center.single(lattice, shift, "the shift")
        self.lattice, self.sigma = lattice, checks.positive_scalar(sigma, "sigma")
        self.center, self.shift = (vector.floats() for vector in vectors)
        self._whitening = None
        self._remainders = float32_remainder(self.center), float32_remainder(self.shift)
        if not is_traced(vectors[1]):
            self._exact_shift = vectors[1].value
        if not is_traced(vectors):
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
        form = Form.of(self)
        lattice, center = form.spherical()
        if series is None:
            series = automatic_series(lattice, center, form.sigma)
        mass = mass_in_span(lattice, form.sigma, center, series)
        if (listing := series._listing(lattice, center, form.sigma)) is not None:
            x = checks.coefficient_array(coefficients, lattice.dimension)
            anchors = form.spherical_origin(), listing.in_given_basis(listing.anchor)
            steps = functools.reduce(_less, anchors, x.reshape(-1, lattice.dimension))
            excess = listing.excess(Frame.of(lattice).points(steps)).reshape(x.shape[:-1])
            excess, sigma, unit = alike(excess, form.sigma, listing.unit)
            with np.errstate(over="ignore"):
                value = -as_real(excess / (sigma / unit) / (sigma / unit) / 2) - mass.log_rest
            return _nan_if_marked(x, value[..., None])[..., 0]
        deviations = form.deviations(coefficients)
        lengths = deviations * expand_like(form.frame.levels.norms, deviations)
        scaled = in_units(lengths, without_derivatives(form.sigma))
        value = mass.log_share(
            (scaled**2).sum(axis=-1), in_units(form.sigma, known_or(form.sigma, 1.0))
        )
        if is_float32() and not is_traced(value) and mass.lead > _FLOAT32_LEAD:
            with jax.enable_x64(True):
                precise = np.asarray(self.log_prob(coefficients, series))
            return as_real(np.maximum(precise, np.finfo(np.float32).min))
        return value

    def log_mass(self, series: ThetaSeries | None = None) -> jax.Array:
        """The logarithm of the normaliser: `jaxlgs.log_mass`, with any shift or covariance."""
        form = Form.of(self)
        return form.mass_in_span(series).log_mass + form.log_outside_factor()

    def theta_series(self, **options: Any) -> ThetaSeries:
        """`jaxlgs.theta_series` for this target, with any shift or covariance."""
        lattice, center = Form.of(self).spherical()
        return theta_series(lattice, center.value, **options)

    def points(self, coefficients: Any) -> jax.Array:
        """The points Bx + t of coefficients of shape (..., n), such as a run's positions."""
        x = checks.coefficient_array(coefficients, self.lattice.dimension)
        return as_real(_nan_if_marked(x, Frame.of(self.lattice).points(x, _shift_of(self))))


def _inverse_root(covariance: Any, size: int) -> AnyArray:
    matrix = checks.real_array(covariance, "the covariance")
    if matrix.shape != (size, size):
        raise Refusal(
            f"the covariance has shape {matrix.shape}, but the lattice's points need {(size, size)}"
        )
    if is_traced(matrix):
        return linalg.invert_upper(traced_cholesky(matrix).T).T
    require_symmetric(matrix, "the covariance")
    try:
        return scipy.linalg.solve_triangular(np.linalg.cholesky(matrix), np.eye(size), lower=True)
    except np.linalg.LinAlgError:
        raise Refusal(
            "the covariance is not positive definite", "every eigenvalue must be above zero"
        ) from None


class Form(NamedTuple):
    """A target, checked again because a tree operation may have replaced its leaves."""

    frame: Frame
    sigma: AnyArray
    center: Center  # as the unshifted lattice sees it
    shift: Center | None = None

    @classmethod
    def of(cls, target: LatticeGaussian) -> "Form":
        checks.require_type(target, LatticeGaussian, "build one from a lattice, sigma and a centre")
        whitening = target._whitening
        if whitening is not None:
            whitening = checks.real_array(whitening, "the covariance")
        sigma = checks.positive_scalar(target.sigma, "sigma")
        return cls(
            Frame.of(target.lattice, whitening), sigma, _center_of(target), _shift_of(target)
        )

    def spherical(self) -> tuple[Lattice, Center]:
        """A lattice and a centre with the same mass at this σ, and no covariance."""
        frame = self.frame
        if frame.whitening is None:
            return frame.lattice, self.center
        residual = frame.short().place(self.center).residual
        return whitened(frame.lattice, frame.whitening), Center(frame.whiten(residual))

    def spherical_origin(self) -> AnyArray:
        """The coefficients of the point that `spherical` moves to the origin."""
        if self.frame.whitening is None:
            return np.zeros(self.frame.lattice.dimension, int)
        short = self.frame.short()
        return short.in_given_basis(short.place(self.center).anchor)

    def mass_in_span(self, series: ThetaSeries | None) -> Mass:
        lattice, center = self.spherical()
        return mass_in_span(lattice, self.sigma, center, series)

    def log_outside_factor(self) -> jax.Array:
        return self.frame.log_outside_factor(self.center, self.sigma)

    def deviations(self, coefficients: Any) -> AnyArray:
        """Klein's centre less the coefficient, at each level."""
        x = checks.coefficient_array(coefficients, self.frame.lattice.dimension)
        return _nan_if_marked(x, self.frame.offsets(self.center, x))


def _center_of(target: LatticeGaussian) -> Center:
    if target._exact_center is not None:
        return Center(target._exact_center)
    pairs = list(zip((target.center, target.shift), target._remainders, strict=True))
    if not is_traced(pairs):
        return Center.single(target.lattice, host_value(*pairs[0]) - host_value(*pairs[1]))
    value, lost = two_sum(as_real(target.center), -as_real(target.shift))
    remainder = usable_remainder(*pairs[0]) - usable_remainder(*pairs[1])
    return Center(value, remainder + jax.lax.stop_gradient(lost))


def _shift_of(target: LatticeGaussian) -> Center:
    if target._exact_shift is not None:
        return Center(target._exact_shift)
    pair = target.shift, target._remainders[1]
    if is_traced(pair):
        return Center(as_real(target.shift), usable_remainder(*pair))
    return Center.single(target.lattice, host_value(*pair), "the shift")


def _less(rows: AnyArray, point: AnyArray) -> AnyArray:
    """Coefficients less those of one point, without overflow on the host."""
    if is_traced(rows, point):
        rows, point = (jnp.asarray(each).astype(integer_dtype()) for each in (rows, point))
    else:
        rows, point = np.asarray(rows), np.asarray(point)
        is_huge = max(abs(each).max(initial=0) for each in (rows, point)) >= 2**62
        rows, point = (each.astype(object if is_huge else np.int64) for each in (rows, point))
    return rows - point[None]


def _nan_if_marked(coefficients: AnyArray, rows: AnyArray) -> AnyArray:
    return nan_unless(~checks.is_marked(coefficients).any(axis=-1, keepdims=True), rows)
