"""Deciding whether a concrete matrix is a basis that floats can work with."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core import linalg
from jaxlgs.core.arrays import AnyArray, nan_unless
from jaxlgs.core.errors import REDUCE, Refusal, Remedy
from jaxlgs.lattices.exact import (
    ExactMatrix,
    exact_array,
    from_flint,
    integer_product,
    looks_rounded,
    quotients,
    to_flint,
)
from jaxlgs.lattices.gram_schmidt import (
    GramSchmidt,
    exact_cholesky,
    exact_gram_schmidt,
    float_condition,
    float_gram_schmidt,
)
from jaxlgs.lattices.unimodular import gram_lll_transform, lll_transform

# Limits on `GramSchmidt.condition`, and on the size for which exact elimination is quick.
FLOATS_SUFFICE = 1e6
_ROUNDING_MOVES_THE_LATTICE = 1e9
_FLOATS_FAIL = 1e11
_WITHIN_ROUNDING_OF_DEPENDENT = 1e14
EXACT_DIMENSION = 64
_LOPSIDED = 1e8
_LENGTH_RANGE = (1e-150, 1e150)

_INDEPENDENT_ONES = "remove the redundant ones (if this is a Gram matrix, read it as one)"
_GENERATORS = Remedy("pass exact vectors to Lattice.from_generators, which finds a basis")


def _cannot_hold(reason: str) -> Refusal:
    return Refusal(f"floats cannot hold this basis: {reason}", REDUCE)


def require_basis_shape(columns: AnyArray) -> None:
    if columns.ndim != 2 or not columns.size:
        raise Refusal(f"a basis must be a non-empty matrix, but has shape {columns.shape}")
    coordinates, vectors = columns.shape
    if vectors > coordinates:
        raise Refusal(
            f"more vectors ({vectors}) than coordinates ({coordinates}) are linearly dependent",
            "check whether the vectors are the rows or the columns",
            _GENERATORS,
        )


def require_independent(basis: ExactMatrix) -> None:
    if basis.rank() < basis.numerators.shape[1]:
        raise Refusal("the basis vectors are linearly dependent", _INDEPENDENT_ONES, _GENERATORS)


def admit(floats: np.ndarray, exact: ExactMatrix | None, is_derived: bool = False) -> GramSchmidt:
    """The Gram–Schmidt data of a basis whose true value is `exact`, or else `floats`.

    One that `is_derived` from an admitted basis passes even if only `exact` holds its lattice.
    """
    smallest, largest = _LENGTH_RANGE
    if not np.abs(floats).max() < largest:
        raise _cannot_hold(f"its entries exceed {largest:g}")
    result = float_gram_schmidt(floats)
    if result is None or result.condition() > FLOATS_SUFFICE or _is_lopsided(result):
        result = _admit_skewed(floats, exact, result, is_derived)
    if not result.norms.min() > smallest:
        raise _cannot_hold(f"a Gram–Schmidt norm is below {smallest:g}")
    return result


def _is_lopsided(levels: GramSchmidt) -> bool:
    """Whether rounding a long vector blurs its coupling to an earlier, far shorter one."""
    return bool((levels.norms / _LOPSIDED > np.minimum.accumulate(levels.norms)).any())


def rounding_moves(floats: np.ndarray, exact: ExactMatrix | None, condition: float) -> bool:
    """Whether the floats are the basis of a noticeably different lattice."""
    if exact is None or condition <= _ROUNDING_MOVES_THE_LATTICE:
        return False
    return bool((exact.to_numbers() != floats.astype(object)).any())


def _admit_skewed(
    floats: np.ndarray, exact: ExactMatrix | None, estimate: GramSchmidt | None, is_derived: bool
) -> GramSchmidt:
    condition = np.inf if estimate is None else estimate.condition()
    if exact is None and looks_rounded(floats) and condition > _WITHIN_ROUNDING_OF_DEPENDENT:
        raise Refusal(
            "the basis vectors are linearly dependent to within rounding",
            _INDEPENDENT_ONES,
            "give exact integers or fractions, and reduce them",
            _GENERATORS,
        )
    is_small = floats.shape[1] <= EXACT_DIMENSION
    is_lost = rounding_moves(floats, exact, condition)
    if estimate is not None and not is_small and not is_lost and condition < _FLOATS_FAIL:
        return estimate
    exact = exact or ExactMatrix.of(floats)
    require_independent(exact)
    if (is_lost and not is_derived) or not is_small:
        raise _cannot_hold("it is so skewed that rounding moves the lattice")
    return exact_gram_schmidt(exact)


def reduced_columns(entries: np.ndarray) -> tuple[ExactMatrix, np.ndarray]:
    """The LLL-reduced basis and its transform, for a result of `exact_array`."""
    basis = ExactMatrix.of(entries)
    if looks_rounded(entries):
        admit(entries, None)  # LLL would turn rounding noise into a tiny lattice vector
    else:
        require_independent(basis)
    transform = lll_transform(basis.numerators)
    return basis.times(transform), transform


def basis_of_generators(rows: object) -> np.ndarray:
    """Independent rows with the same integer span: the non-zero ones, or else a reduced basis."""
    entries = exact_array(rows, "the generators")
    if entries.ndim != 2 or not entries.any():
        raise Refusal("the generators must be the rows of a matrix, and not all zero")
    entries = entries[(entries != 0).any(axis=1)]
    exact = ExactMatrix.of(entries)
    rank = exact.rank()
    if rank == len(entries):
        return entries
    if looks_rounded(entries):
        raise Refusal(
            "the generators are dependent and rounded, so their last digits decide the lattice",
            "give integers or fractions, and scale the lattice afterwards",
        )
    columns = from_flint(to_flint(exact.numerators).hnf())[:rank].T
    return ExactMatrix(columns, exact.denominator).times(lll_transform(columns)).to_numbers().T


def require_square(matrix: AnyArray, name: str) -> None:
    if matrix.ndim != 2 or not matrix.size or matrix.shape[0] != matrix.shape[1]:
        raise Refusal(f"{name} must be a square matrix, but has shape {matrix.shape}")


def require_symmetric(matrix: np.ndarray, name: str) -> None:
    tolerance = 1e-6 * np.abs(matrix).max() if looks_rounded(matrix) else 0
    if (np.abs(matrix - matrix.T) > tolerance).any():
        raise Refusal(f"{name} is not symmetric", "check that it is not a basis or a square root")


@jax.jit
def traced_cholesky(matrix: jax.Array) -> jax.Array:
    """NaN unless symmetric and positive definite."""
    is_symmetric = jnp.abs(matrix - matrix.T).max() <= 1e-4 * jnp.abs(matrix).max()
    return nan_unless(is_symmetric, linalg.cholesky(matrix).T)


def basis_of_gram(matrix: object, reduce: bool) -> tuple[np.ndarray, np.ndarray | None]:
    """A triangular basis with this Gram matrix, or with its reduction, and the transform."""
    entries = exact_array(matrix, "the Gram matrix")
    require_square(entries, "the Gram matrix")
    require_symmetric(entries, "the Gram matrix")
    entries = np.triu(entries) + np.triu(entries, 1).T
    basis, transform = _cholesky(entries), None
    if reduce:
        gram = ExactMatrix.of(entries)
        transform = gram_lll_transform(gram.numerators)
        numerators = integer_product(transform.T, gram.times(transform).numerators)
        basis = _cholesky(ExactMatrix(numerators, gram.denominator).to_numbers())
    if float_condition(basis) > _ROUNDING_MOVES_THE_LATTICE:
        raise _cannot_hold("a square root of its Gram matrix is too skewed")
    return basis, transform


def _cholesky(gram: np.ndarray) -> np.ndarray:
    try:
        basis = np.linalg.cholesky(quotients(gram) if gram.dtype == object else gram).T
        condition = float_condition(basis)
    except np.linalg.LinAlgError:
        condition = np.inf
    # A Gram matrix squares the basis's condition.
    if condition**2 < FLOATS_SUFFICE:
        return basis
    is_rounded = looks_rounded(gram)
    if is_rounded and condition**2 < _WITHIN_ROUNDING_OF_DEPENDENT and len(gram) > EXACT_DIMENSION:
        return basis
    is_singular = is_rounded and condition**2 >= _WITHIN_ROUNDING_OF_DEPENDENT
    exact = None if is_singular else exact_cholesky(ExactMatrix.of(gram))
    if exact is None:
        raise Refusal(
            "the Gram matrix is not positive definite, so its vectors are linearly dependent or "
            "do not exist",
            "remove the redundant rows and columns, or check the entries",
        )
    return exact
