"""The `Lattice` type."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core import checks
from jaxlgs.core.arrays import AnyArray, as_real, expand_like, fresh_views, matmul, namespace
from jaxlgs.core.compensated import (
    float32_remainder,
    host_value,
    subtract_product,
    usable_remainder,
)
from jaxlgs.core.errors import REDUCE, Refusal
from jaxlgs.core.numbers import as_vectors, complex_part, is_numeric_array, python_numbers
from jaxlgs.core.pytrees import host_field, lock, pytree
from jaxlgs.core.tracing import is_traced, require_concrete
from jaxlgs.lattices import admission
from jaxlgs.lattices.exact import ExactMatrix, exact_array, exact_or_traced, looks_rounded, to_flint
from jaxlgs.lattices.gram_schmidt import GramSchmidt, traced_gram_schmidt


class Family(NamedTuple):
    """Says that a lattice is `scale` times a named one, or times its dual, in any basis."""

    kind: str
    dimension: int
    scale: float = 1.0
    is_dual: bool = False


@dataclasses.dataclass(eq=False)
class HostData:
    """What the host knows of a concrete lattice, and the plans it has made for it."""

    basis: np.ndarray
    gram_schmidt: GramSchmidt
    given_exactly: ExactMatrix | None = None
    family: Family | None = None
    plans: dict[Any, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        lock(self.basis, *self.gram_schmidt)  # an edit in place would outdate the plans

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    @functools.cached_property
    def exact(self) -> ExactMatrix:
        return self.given_exactly or ExactMatrix.of(self.basis)

    @property
    def is_rounded(self) -> bool:
        return self.given_exactly is None and looks_rounded(self.basis)

    @property
    def is_skewed(self) -> bool:
        """Whether arithmetic on the basis must be exact, as rounding would move the lattice."""
        return self.gram_schmidt.condition() >= admission.FLOATS_SUFFICE


@pytree
class Lattice:
    """The integer combinations Bx of the columns of `basis`, an m × n matrix with m ≥ n.

    Build one with `from_columns`, `from_rows`, `from_gram` or `from_complex`. A concrete basis
    is a float64 NumPy array whatever the device's dtype; a traced one is a JAX array.

    >>> lattice = lgs.Lattice.from_rows([[2, 0], [1, 0.5]])
    >>> lattice.dimension, lattice.gram_schmidt_norms.tolist()
    (2, [2.0, 0.5])
    """

    basis: AnyArray
    _remainder: AnyArray = dataclasses.field(repr=False)
    _host: HostData | None = host_field()

    def __post_init__(self) -> None:
        if self._host is not None and self._host.basis is not self.basis:
            self._host = None  # `dataclasses.replace` brought along the old basis's data

    @classmethod
    def from_columns(cls, matrix: Any, reduce: bool = False) -> "Lattice":
        """The lattice of the columns. Entries may be floats, fractions or integers of any size."""
        if is_traced(matrix):
            return _traced_lattice(as_real(matrix), reduce)
        entries = exact_array(matrix, "the basis")
        admission.require_basis_shape(entries)
        if reduce:
            return concrete_lattice(admission.reduced_columns(entries)[0])
        return concrete_lattice(ExactMatrix.of(entries) if entries.dtype == object else entries)

    @classmethod
    def from_rows(cls, matrix: Any, reduce: bool = False) -> "Lattice":
        """The lattice of the rows, as fplll and Sage write a basis."""
        return cls.from_columns(exact_or_traced(matrix, "the basis").T, reduce)

    @classmethod
    def from_generators(cls, rows: Any, reduce: bool = False) -> "Lattice":
        """The lattice of exact rows that may be dependent.

        Zero rows are dropped. If the rest are independent they are the basis, and otherwise an
        LLL-reduced one is found.

        >>> abs(lgs.Lattice.from_generators([[6, 0], [10, 0], [0, 3]]).basis).tolist()
        [[2.0, 0.0], [0.0, 3.0]]
        """
        require_concrete("Lattice.from_generators", rows)
        return cls.from_rows(admission.basis_of_generators(rows), reduce)

    @classmethod
    def from_gram(cls, matrix: Any, reduce: bool = False) -> "Lattice":
        """The lattice with Gram matrix BᵀB, on an upper triangular basis."""
        if not is_traced(matrix):
            return concrete_lattice(admission.basis_of_gram(matrix, reduce)[0])
        admission.require_square(as_real(matrix), "the Gram matrix")
        return _traced_lattice(admission.traced_cholesky(as_real(matrix)).T, reduce)

    @classmethod
    def from_complex(cls, matrix: Any, reduce: bool = False) -> "Lattice":
        """Gaussian-integer combinations of complex columns, as the lattice [[Re, −Im], [Im, Re]].

        Move vectors in and out with `embed_complex` and `unembed_complex`.
        """
        real, imaginary = _complex_parts(matrix, "the basis")
        admission.require_basis_shape(real)
        blocks = [[real, -imaginary], [imaginary, real]]
        return cls.from_columns(namespace(real).block(blocks), reduce)

    @property
    def dimension(self) -> int:
        """n, the number of basis vectors."""
        return self.basis.shape[-1]

    @property
    def ambient_dimension(self) -> int:
        """m, the number of coordinates of a point."""
        return self.basis.shape[-2]

    @property
    def gram_schmidt_norms(self) -> AnyArray:
        """The lengths of the Gram–Schmidt vectors, in the order of the basis."""
        return gram_schmidt(self).norms

    @property
    def log_volume(self) -> AnyArray:
        """The logarithm of the volume of a fundamental cell."""
        norms = self.gram_schmidt_norms
        return namespace(norms).log(norms).sum()

    def dual(self) -> "Lattice":
        """The dual lattice, on the basis D with DᵀB = I.

        It is exact for an exact basis up to dimension 64, and for any skewed one.
        """
        data = gram_schmidt(self)
        basis = matmul(data.inverse_coupling, data.projector).T
        if is_traced(self):
            return _traced_lattice(basis)
        host = host_data(self)
        family = host.family
        family = family and family._replace(scale=1 / family.scale, is_dual=not family.is_dual)
        if host.is_skewed or (self.dimension <= admission.EXACT_DIMENSION and not host.is_rounded):
            basis = host.exact.dual()
        return concrete_lattice(basis, family, is_derived=True)

    def scaled(self, factor: Any) -> "Lattice":
        """This lattice times a positive number. It stays exact, and keeps any closed forms."""
        size = checks.positive_scalar(factor, "the factor")
        if is_traced(self, size):
            return _traced_lattice(as_real(self.basis) * as_real(size))
        host = host_data(self)
        family = host.family and host.family._replace(scale=host.family.scale * float(size))
        if host.is_rounded and not host.is_skewed:
            return concrete_lattice(host.basis * size, family)
        exact = host.exact.scaled(exact_array(factor, "the factor"))
        return concrete_lattice(exact, family, is_derived=True)

    def change_basis(self, transform: Any) -> "Lattice":
        """The same lattice on the basis `basis @ transform`, for a unimodular integer matrix."""
        change = ExactMatrix.of(exact_array(transform, "the transform"))
        if (
            change.numerators.shape != (self.dimension, self.dimension)
            or change.denominator != 1
            or abs(to_flint(change.numerators).det()) != 1
        ):
            raise Refusal(
                f"the transform must be a {self.dimension} × {self.dimension} integer matrix of "
                "determinant ±1",
                "any other gives another lattice, so use Lattice.from_columns",
            )
        return transformed(self, change.numerators)

    def exact_points(self, coefficients: Any) -> np.ndarray:
        """The points Bx without rounding, as Python integers or fractions of shape (..., m)."""
        coefficients = as_vectors(coefficients, self.dimension)
        integers = ExactMatrix.of(exact_array(coefficients, "coefficients"))
        x = integers.numerators
        checks.require_last_axis(x, self.dimension, "coefficients", "each basis vector")
        if integers.denominator != 1:
            raise Refusal("coefficients must be integers: the x of a lattice point Bx")
        points = host_data(self).exact.times(x.reshape(-1, self.dimension).T).to_numbers()
        return points.T.reshape(*x.shape[:-1], self.ambient_dimension)


def concrete_lattice(
    basis: np.ndarray | ExactMatrix, family: Family | None = None, is_derived: bool = False
) -> Lattice:
    exact = basis if isinstance(basis, ExactMatrix) else None
    floats = basis.to_float() if isinstance(basis, ExactMatrix) else np.array(basis, np.float64)
    host = HostData(floats, admission.admit(floats, exact, is_derived), exact, family)
    remainder = float32_remainder(floats)
    if is_derived and admission.rounding_moves(floats, exact, host.gram_schmidt.condition()):
        remainder = np.full_like(floats, np.inf)  # tells a copy of the leaves what it has lost
    return Lattice(floats, remainder, host)


def _traced_lattice(basis: jax.Array, reduce: bool = False) -> Lattice:
    if reduce:
        require_concrete("reduction", basis)
    admission.require_basis_shape(basis)
    return Lattice(basis, jnp.zeros_like(basis))


def require_lattice(lattice: Any) -> None:
    checks.require_type(lattice, Lattice, "build one with named_lattice or Lattice.from_rows")


def host_data(lattice: Lattice) -> HostData:
    if lattice._host is None:
        require_concrete("exact arithmetic", lattice)
        admission.require_basis_shape(lattice.basis)
        if np.isinf(lattice._remainder).any():
            raise Refusal(
                "a JAX transformation kept only the floats of a basis too skewed for them", REDUCE
            )
        basis = checks.real_array(host_value(lattice.basis, lattice._remainder), "the basis")
        lattice._host = HostData(basis, admission.admit(basis, None))
    return lattice._host


def gram_schmidt(lattice: Lattice) -> GramSchmidt:
    if is_traced(lattice):
        return traced_gram_schmidt(as_real(lattice.basis))
    return fresh_views(host_data(lattice).gram_schmidt)


def subtract_points(start: jax.Array, lattice: Lattice, coefficients: jax.Array) -> jax.Array:
    """`start − Bx` on the device, with no loss where the two nearly cancel."""
    start = jnp.broadcast_to(
        expand_like(start, coefficients), (*coefficients.shape[:-1], lattice.ambient_dimension)
    )
    remainder = usable_remainder(lattice.basis, lattice._remainder)
    difference = subtract_product(start, coefficients, as_real(lattice.basis).T)
    return difference - matmul(as_real(coefficients), remainder.T)


def transformed(lattice: Lattice, transform: np.ndarray) -> Lattice:
    """`change_basis` for a transform known to be unimodular."""
    if not is_traced(lattice):
        host = host_data(lattice)
        return concrete_lattice(host.exact.times(transform), host.family)
    columns, _ = checks.device_integers(transform.T, "the entries of the change of basis")
    return _traced_lattice(
        -subtract_points(jnp.zeros(lattice.ambient_dimension), lattice, columns).T
    )


def linear_image(lattice: Lattice, matrix: np.ndarray) -> Lattice:
    """The lattice of `matrix @ basis`, exactly where rounding a skewed basis would move it."""
    host = host_data(lattice)
    if not host.is_skewed:
        return concrete_lattice(matrix @ host.basis)
    left = ExactMatrix.of(matrix)
    product = left.times(host.exact.numerators).numerators
    exact = ExactMatrix(product, left.denominator * host.exact.denominator, host.exact.scale)
    return concrete_lattice(exact, is_derived=True)


def _complex_parts(value: Any, name: str) -> tuple[AnyArray, AnyArray]:
    if is_traced(value) or is_numeric_array(value):
        array = (jnp if is_traced(value) else np).asarray(value)
        if is_traced(value) or array.dtype.kind != "u":  # which could not be negated
            return array.real, array.imag
    try:
        parts = [
            python_numbers(value, functools.partial(complex_part, name=part))
            for part in ("real", "imag")
        ]
    except (TypeError, ValueError, OverflowError) as error:
        raise Refusal(f"{name} must be finite numbers ({error})") from None
    real, imaginary = exact_array(parts, name)
    return real, imaginary


def embed_complex(vectors: Any) -> AnyArray:
    """Complex vectors (..., m) as the real vectors (Re, Im) of shape (..., 2m)."""
    parts = _complex_parts(vectors, "the vectors")
    return namespace(vectors, *parts).concatenate(parts, axis=-1)


def unembed_complex(vectors: Any) -> AnyArray:
    """The inverse of `embed_complex`, for points or for coefficients."""
    xp = namespace(vectors)
    vectors = xp.asarray(vectors)
    if vectors.ndim == 0 or vectors.shape[-1] % 2:
        raise Refusal(f"an embedded vector has even length, but the shape is {vectors.shape}")
    real, imaginary = xp.split(vectors.astype(complex), 2, axis=-1)
    return real + 1j * imaginary
