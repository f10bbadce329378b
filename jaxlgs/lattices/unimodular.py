"""The integer changes of basis that LLL (from FLINT) and BKZ (from fpylll) find."""

import numpy as np

from jaxlgs.core.checks import import_optional
from jaxlgs.lattices import reducers
from jaxlgs.lattices.background import in_background
from jaxlgs.lattices.exact import (
    integer_product,
    narrowest_integers,
    quotients,
)
from jaxlgs.lattices.gram_schmidt import float_condition

_WELL_CONDITIONED = 1e4
_BRIEF_WORK = 2e9  # about a second of LLL at worst


def _lll(integers: np.ndarray, **options: str) -> np.ndarray:
    rows, bits = integers.T.tolist(), int(np.abs(integers).max()).bit_length()
    if integers.size * len(rows) ** 2 * bits * (1 + bits / 1000) < _BRIEF_WORK:
        return np.array(reducers.lll(rows, None, **options), object).T
    return np.array(in_background(reducers.lll, rows, **options), object).T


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
    import_optional("fpylll", "bkz")
    start = lll_transform(columns)
    rows = integer_product(columns, start).T.tolist()
    finish = in_background(reducers.bkz, rows, block_size=min(block_size, len(rows)))
    return narrowest_integers(integer_product(start, np.array(finish, object).T))
