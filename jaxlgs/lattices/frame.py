"""Placing a centre in a lattice: Babai's point, and what is left over.

Everything that follows works with the small leftover, so a far centre costs no precision.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core import checks
from jaxlgs.core.arrays import (
    AnyArray,
    as_real,
    expand_like,
    fresh_views,
    integer_dtype,
    matmul,
    namespace,
    nan_unless,
    real_dtype,
)
from jaxlgs.core.compensated import float32_remainder, usable_remainder
from jaxlgs.core.errors import REDUCE, Refusal
from jaxlgs.core.numbers import as_vectors
from jaxlgs.core.tracing import in_units, is_traced, known_or, require_concrete
from jaxlgs.lattices.admission import EXACT_DIMENSION
from jaxlgs.lattices.exact import (
    ExactMatrix,
    exact_or_traced,
    integer_product,
    narrowest_integers,
    quotients,
)
from jaxlgs.lattices.gram_schmidt import GramSchmidt, exact_projector
from jaxlgs.lattices.lattice import (
    Lattice,
    gram_schmidt,
    host_data,
    linear_image,
    require_lattice,
    subtract_points,
    transformed,
)
from jaxlgs.lattices.reduction import reduce_basis

# Float64 suffices while the numbers that cancel are below this many Gram–Schmidt norms.
_FLOATS_SUFFICE = 2.0**16
_MAX_REFINEMENTS = 100
_FEW_LEVELS = 16
# Beyond this, LLL can take minutes, so it runs only when the caller asks for it.
AUTOMATIC_REDUCTION_DIMENSION = 128
# Projecting a residual of this many Gram–Schmidt norms is off by a millionth of one.
_BLURRING = 2.0**33
# Past this condition, Babai's point can be so far off that float32 loses the residual.
_WELL_CONDITIONED = 32


class Center(NamedTuple):
    """One centre or a batch: floats or fractions on the host, or traced with a remainder."""

    value: AnyArray
    remainder: AnyArray = None

    @classmethod
    def checked(cls, lattice: Lattice, center: Any, name: str = "the centre") -> "Center":
        require_lattice(lattice)
        if center is None:
            return cls(np.zeros(lattice.ambient_dimension))
        value = exact_or_traced(as_vectors(center, lattice.ambient_dimension), name)
        if value.ndim == 0 and lattice.ambient_dimension == 1:
            value = value.reshape(1)
        checks.require_last_axis(value, lattice.ambient_dimension, name, "each coordinate")
        return cls(value)

    @classmethod
    def single(cls, lattice: Lattice, center: Any, name: str = "the centre") -> "Center":
        result = cls.checked(lattice, center, name)
        if result.value.ndim > 1:
            raise Refusal(
                f"{name} must be one vector, but has shape {result.value.shape}",
                "use jax.vmap or sample_at_centers for several",
            )
        return result

    @classmethod
    def batch(cls, lattice: Lattice, centers: Any) -> "Center":
        """Rows of centres. One vector counts as one row."""
        value = cls.checked(lattice, centers, "centers").value
        if value.ndim > 2 or not value.size:
            raise Refusal(f"centers must have one or more rows, but has shape {value.shape}")
        return cls(value.reshape(-1, lattice.ambient_dimension))

    def floats(self) -> AnyArray:
        return quotients(self.value) if self.value.dtype == object else self.value

    def less_points(self, lattice: Lattice, coefficients: np.ndarray) -> np.ndarray:
        """c − Bx in Python integers and fractions."""
        return ExactMatrix.of(self.value).to_numbers() - lattice.exact_points(coefficients)

    def on_device(self) -> tuple[jax.Array, jax.Array]:
        value = self.floats()
        if self.remainder is not None:
            return as_real(value), as_real(self.remainder)
        return as_real(value), usable_remainder(value, float32_remainder(value))


class Placement(NamedTuple):
    """centre = B · anchor + residual, and `offset` is the residual measured along each level."""

    anchor: AnyArray
    residual: AnyArray
    offset: AnyArray


class Frame(NamedTuple):
    """A lattice with the Gram–Schmidt data of the metric ‖whitening · v‖, or of ‖v‖."""

    lattice: Lattice
    levels: GramSchmidt
    whitening: AnyArray = None
    transform: np.ndarray | None = None  # the basis is the caller's times this

    @classmethod
    def of(cls, lattice: Lattice, whitening: AnyArray = None) -> "Frame":
        require_lattice(lattice)
        levels = gram_schmidt(whitened(lattice, whitening))
        if whitening is not None:
            levels = levels._replace(projector=matmul(levels.projector, whitening))
        return cls(lattice, levels, whitening)

    def reduced(self) -> "Frame":
        """On an LLL basis, if the given one is concrete and reducing it is quick."""
        if is_traced(self.lattice) or self.lattice.dimension > AUTOMATIC_REDUCTION_DIMENSION:
            return self
        metric = known_or(self.whitening, None)
        reduced, transform = reduce_basis(whitened(self.lattice, metric))
        if np.array_equal(transform, np.eye(len(transform), dtype=int)):
            return self
        lattice = reduced if metric is None else transformed(self.lattice, transform)
        return Frame.of(lattice, self.whitening)._replace(transform=transform)

    def short(self) -> "Frame":
        """Reduced only if skewed: enough for results that do not depend on the basis."""
        is_short = known_or(self.levels.condition() <= _WELL_CONDITIONED, False)
        return self if is_short else self.reduced()

    def whiten(self, vectors: AnyArray) -> AnyArray:
        return vectors if self.whitening is None else matmul(vectors, self.whitening.T)

    def in_given_basis(self, coefficients: AnyArray) -> AnyArray:
        """Traced coefficients that overflow there are marked."""
        if self.transform is None:
            return coefficients
        if not is_traced(coefficients):
            rows = integer_product(np.atleast_2d(coefficients), self.transform.T)
            return rows.reshape(coefficients.shape)
        sizes = abs(matmul(as_real(coefficients), quotients(self.transform).T))
        integers = matmul(coefficients, self.transform.T.astype(integer_dtype()))
        return checks.marked_unless(sizes < 0.999 * np.iinfo(integers.dtype).max, integers)

    def residual(self, center: Center, coefficients: AnyArray) -> AnyArray:
        """c − Bx, accurate even where both are huge."""
        if is_traced(self, center, coefficients):
            value, remainder = center.on_device()
            difference = subtract_points(value, self.lattice, jnp.asarray(coefficients))
            return difference + expand_like(remainder, difference)
        host = host_data(self.lattice)
        x = quotients(coefficients) if coefficients.dtype == object else coefficients.astype(float)
        with np.errstate(over="ignore", invalid="ignore"):
            size = (np.abs(x) @ np.abs(host.basis).max(axis=0)).max(initial=0)
        if size < _FLOATS_SUFFICE * host.gram_schmidt.norms.min():
            return center.floats() - x @ host.basis.T
        return quotients(center.less_points(self.lattice, coefficients))

    def points(self, coefficients: AnyArray, shift: Center | None = None) -> AnyArray:
        """Bx + shift."""
        value, remainder = shift or Center(np.zeros(self.lattice.ambient_dimension))
        opposite = Center(-value, None if remainder is None else -remainder)
        return -self.residual(opposite, coefficients)

    def offsets(self, center: Center, coefficients: AnyArray) -> AnyArray:
        """c − Bx along each level, accurate even if it is huge along another or off the span."""
        residual = self.residual(center, coefficients)
        if is_traced(residual) or not self._blurs(residual):
            return self.along_levels(residual)
        if self.whitening is None and self.lattice.dimension <= EXACT_DIMENSION:
            host = host_data(self.lattice)
            if "projector" not in host.plans:
                host.plans["projector"] = exact_projector(host.exact)
            return host.plans["projector"](center.less_points(self.lattice, coefficients))
        outside = np.minimum(np.abs(self.outside_span(residual)), np.abs(residual))
        if self._blurs(outside):
            raise Refusal(
                f"the centre lies about {outside.max():.1g} outside the span of the basis, too "
                "far for floats to project it",
                "subtract that part, which leaves the law unchanged",
            )
        return self.along_levels(residual)

    def _blurs(self, residual: np.ndarray) -> bool:
        sizes, projector = np.abs(residual), np.abs(self.levels.projector)
        is_small = sizes.max(initial=0) * projector.sum(axis=1).max() <= _BLURRING
        return not is_small and (sizes @ projector.T).max(initial=0) > _BLURRING

    def along_levels(self, vectors: AnyArray) -> AnyArray:
        return matmul(vectors, self.levels.projector.T)

    def place(self, center: Center, bias: AnyArray = 0.0) -> Placement:
        """Babai's nearest plane: the anchor for which each offset is within ½ of `bias`.

        A traced centre that is not finite, or whose anchor would overflow, gets NaN offsets.
        """
        if is_traced(self, center):
            return self._place_traced(center, bias)
        residual = center.floats()
        if not np.isfinite(residual).all():
            raise Refusal("the centre exceeds 1e308", "subtract a nearby lattice point from it")
        anchor = np.zeros((*residual.shape[:-1], self.lattice.dimension), np.int64)
        offset = self.along_levels(residual)
        for _ in range(_MAX_REFINEMENTS):
            step = nearest_plane(self.levels.coupling, offset - bias)
            if anchor.dtype == object or np.abs(step).max(initial=0) > 2**52:
                anchor = anchor.astype(object) + ExactMatrix.of(step).numerators
            else:
                anchor = anchor + step.astype(np.int64)
            last, residual = np.abs(residual).max(initial=0), self.residual(center, anchor)
            offset = self.along_levels(residual)
            # While the residual still shrinks fast, floats are good enough for the next step.
            is_shrinking = np.abs(residual).max(initial=0) < last / 2
            if (_is_placed(offset - bias) or not is_shrinking) and self._blurs(residual):
                offset = self.offsets(center, anchor)
            if _is_placed(offset - bias):
                break
        return Placement(narrowest_integers(anchor), residual, offset)

    def place_rows(self, centers: Center) -> Placement:
        """`place` for a batch, in one pass and with no residual if the device cannot tell."""
        value, levels = centers.value, self.levels
        if is_traced(self, centers) or value.dtype == object:
            return self.place(centers)
        sizes = np.maximum(value.max(axis=0), -value.min(axis=0))
        with np.errstate(over="ignore", invalid="ignore"):
            cancelled = (np.abs(levels.projector) @ sizes).max() * levels.condition()
        if not cancelled * np.finfo(float).eps < np.finfo(real_dtype()).eps / 64:
            return self.place(centers)
        used = slice(np.flatnonzero(sizes).max(initial=0) + 1)  # a signature's centre ends in zeros
        columns = levels.projector[:, used] @ value[:, used].T
        anchor = _round_levels(levels.coupling, columns, np.empty_like(columns))
        return Placement(anchor.T.astype(np.int32), None, columns.T)

    def _place_traced(self, center: Center, bias: AnyArray) -> Placement:
        levels, (residual, _) = jax.lax.stop_gradient(
            (fresh_views(self.levels), center.on_device())
        )
        coupling, bias = as_real(levels.coupling), expand_like(as_real(bias), residual)
        rough = _traced_nearest_plane(coupling, matmul(residual, levels.projector.T) - bias)
        anchor = rough.astype(integer_dtype())
        # The rough pass rounds a far centre. A second one, on the exact leftover, mends that.
        residual = jax.lax.stop_gradient(self.residual(center, anchor))
        step = _traced_nearest_plane(coupling, matmul(residual, levels.projector.T) - bias)
        anchor = anchor + step.astype(integer_dtype())
        fits = (jnp.abs(rough) < 0.999 * np.iinfo(anchor.dtype).max).all(axis=-1, keepdims=True)
        residual = nan_unless(fits, self.residual(center, anchor))
        return Placement(anchor, residual, self.along_levels(residual))

    def log_outside_factor(self, center: Center, sigma: AnyArray) -> jax.Array:
        """−d² / 2σ², where d is the centre's distance from the span, for σ of any shape."""
        if self.lattice.ambient_dimension == self.lattice.dimension:
            return as_real(0.0)
        frame = self.short()
        outside = frame.whiten(frame.outside_span(frame.place(center).residual))
        sigma = sigma[..., None]
        return -(in_units(expand_like(outside, sigma), sigma) ** 2).sum(axis=-1) / 2

    def outside_span(self, residual: AnyArray) -> AnyArray:
        """The part of a residual that no combination of the basis reaches."""
        if self.lattice.ambient_dimension == self.lattice.dimension:
            return namespace(residual).zeros_like(residual)
        return residual - matmul(self.levels.coordinates(residual), self.lattice.basis.T)


def _is_placed(offsets: np.ndarray) -> bool:
    return np.abs(offsets).max(initial=0) < 0.5 + 1e-6


def whitened(lattice: Lattice, whitening: AnyArray) -> Lattice:
    if whitening is None:
        return lattice
    if is_traced(lattice, whitening):
        return Lattice.from_columns(matmul(as_real(whitening), as_real(lattice.basis)))
    host, matrix = host_data(lattice), np.asarray(whitening, np.float64)
    if not np.array_equal(host.plans.get("whitening", ()), matrix):
        host.plans.update(whitening=matrix, whitened=linear_image(lattice, matrix))
    return host.plans["whitened"]


def nearest_plane(coupling: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    columns = np.array(np.atleast_2d(offsets).reshape(-1, len(coupling)).T, order="C")
    return _round_levels(coupling, columns, np.empty_like(columns)).T.reshape(offsets.shape)


def _round_levels(coupling: np.ndarray, columns: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Fills `x` with Babai's point of each column, and leaves in `columns` what is left over.

    By halves, so that nearly all the work is in a few large products.
    """
    if len(columns) <= _FEW_LEVELS:
        for level in reversed(range(len(columns))):
            columns[level] -= coupling[level, level + 1 :] @ x[level + 1 :]
            columns[level] -= np.rint(columns[level], out=x[level])
        return x
    half = len(columns) // 2
    later = _round_levels(coupling[half:, half:], columns[half:], x[half:])
    columns[:half] -= coupling[:half, half:] @ later
    _round_levels(coupling[:half, :half], columns[:half], x[:half])
    return x


@jax.jit
def _traced_nearest_plane(coupling: jax.Array, offsets: jax.Array) -> jax.Array:
    def round_level(x: jax.Array, level: jax.Array) -> tuple[jax.Array, None]:
        nearest = jnp.round(offsets[..., level] - matmul(x, coupling[level]))
        return x.at[..., level].set(nearest), None

    levels = jnp.arange(len(coupling))
    return jax.lax.scan(round_level, jnp.zeros_like(offsets), levels, reverse=True)[0]


def babai(lattice: Lattice, center: Any, *, return_valid: bool = False, exact: bool = False) -> Any:
    """The coefficients of Babai's nearest-plane point, for one centre or a batch (..., m).

    Traced input cannot raise: with `return_valid=True` the result is `(x, is_valid)`, and an
    invalid row holds the smallest value of the integer type. With `exact=True`, concrete input
    gives a NumPy array of Python integers, which may have any size.

    >>> lgs.babai(lgs.Lattice.from_rows([[2, 0], [1, 0.5]]), [2.9, 0.6]).tolist()
    [1, 1]
    >>> lgs.babai(lgs.named_lattice("Z1"), [10**30 + 1], exact=True).tolist()
    [1000000000000000000000000000001]
    """
    placement = Frame.of(lattice).place(Center.checked(lattice, center))
    if exact:
        require_concrete("babai with exact=True", placement)
        integers = placement.anchor.astype(object)
        return (integers, np.ones(integers.shape[:-1], bool)) if return_valid else integers
    try:
        anchor, _ = checks.device_integers(placement.anchor, "the coefficients")
    except Refusal as error:
        raise Refusal(error.cause, "pass exact=True", *checks.float64_or(REDUCE)) from None
    is_valid = jnp.isfinite(placement.offset).all(axis=-1)
    anchor = checks.marked_unless(is_valid[..., None], anchor)
    return (anchor, is_valid) if return_valid else anchor
