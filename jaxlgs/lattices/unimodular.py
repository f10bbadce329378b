"""The integer changes of basis that LLL (from FLINT) and BKZ (from fpylll) find."""

import numpy as np

from jaxlgs.core.checks import import_optional
from jaxlgs.lattices.exact import (
    from_flint,
    integer_product,
    narrowest_integers,
    quotients,
    to_flint,
)
from jaxlgs.lattices.gram_schmidt import float_condition

_WELL_CONDITIONED = 1e4


def _lll(integers: np.ndarray, **options: str) -> np.ndarray:
    return from_flint(to_flint(integers.T).lll(transform=True, **options)[1]).T


def _condition(columns: np.ndarray) -> float:
    return float_condition(quotients(columns, np.abs(columns).max()))


def lll_transform(columns: np.ndarray) -> np.ndarray:
    """U such that `columns @ U` is LLL-reduced."""
    transform = _lll(columns)
    reduced = integer_product(columns, transform)
    condition = _condition(reduced)
    if condition > _WELL_CONDITIONED:
        # LLL's worst cases pass as reduced and are still too skewed for floats. Starting again
        # from the reverse order breaks their pattern.
        again = _lll(reduced[:, ::-1])
        if _condition(integer_product(reduced[:, ::-1], again)) < condition:
            transform = integer_product(transform[:, ::-1], again)
    return narrowest_integers(transform)


def gram_lll_transform(gram: np.ndarray) -> np.ndarray:
    """U such that the quadratic form UᵀGU is LLL-reduced."""
    return narrowest_integers(_lll(gram, rep="gram", gram="exact"))


def bkz_transform(columns: np.ndarray, block_size: int) -> np.ndarray:
    fpylll = import_optional("fpylll", "bkz")
    start = lll_transform(columns)
    rows = fpylll.IntegerMatrix.from_matrix(integer_product(columns, start).T.tolist())
    change = fpylll.IntegerMatrix.identity(rows.nrows)
    # Doubles lose the Gram–Schmidt coefficients of a reduced basis beyond about this size.
    gram_schmidt = fpylll.GSO.Mat(rows, U=change, float_type="d" if rows.nrows <= 120 else "ld")
    gram_schmidt.update_gso()
    settings = fpylll.BKZ.Param(min(block_size, rows.nrows), flags=fpylll.BKZ.AUTO_ABORT)
    fpylll.BKZ.Reduction(gram_schmidt, fpylll.LLL.Reduction(gram_schmidt), settings)()
    finish = np.array([list(row) for row in change], dtype=object).T
    return narrowest_integers(integer_product(start, finish))
