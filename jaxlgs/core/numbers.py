"""Other libraries' numbers and matrices as Python's own, with no rounding and no import.

They are known by what they offer. NumPy must not meet them first: it takes a FLINT matrix for one
object, and rounds a Sage rational even on its way into an array of objects.
"""

from collections.abc import Callable, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np


def _read(value: Any, name: str) -> Any:
    """Sage has methods where the others have attributes."""
    member = getattr(value, name)
    return member() if callable(member) else member


def python_number(value: Any) -> int | Fraction | float:
    """An integer or a fraction if the type is exact, and a float if that holds the value."""
    if type(value) in (int, float, bool, Fraction):
        return value
    if isinstance(value, str | bytes | complex | np.complexfloating):
        raise TypeError(f"found {type(value).__name__} where a real number belongs")
    if isinstance(value, Decimal):
        return Fraction(value)
    if hasattr(value, "numerator"):
        top, bottom = (int(_read(value, part)) for part in ("numerator", "denominator"))
        return top if bottom == 1 else Fraction(top, bottom)
    if hasattr(value, "__index__") or not hasattr(value, "__float__"):  # a residue
        return int(value)
    rounded = float(value)
    if hasattr(value, "as_integer_ratio"):
        precise = Fraction(*map(int, value.as_integer_ratio()))
    elif hasattr(value, "_mpf_") and value._mpf_[1]:  # the long floats of mpmath and SymPy
        sign, mantissa, exponent = map(int, value._mpf_[:3])
        precise = (-1) ** sign * mantissa * Fraction(2) ** exponent
    else:
        return rounded
    return rounded if precise == rounded else precise


def python_numbers(value: Any, convert: Callable[[Any], Any] = python_number) -> Any:
    """Nested lists of converted entries, or one of them."""
    if isinstance(value, list | tuple):
        entries = value
    elif isinstance(value, int | float | Fraction | str | bytes) or hasattr(value, "numerator"):
        return convert(value)
    elif hasattr(value, "nrows"):  # FLINT, fpylll and Sage
        rows, columns = (range(_read(value, size)) for size in ("nrows", "ncols"))
        entries = [[value[row, column] for column in columns] for row in rows]
    elif hasattr(value, "tolist"):
        entries = value.tolist()
        if not isinstance(entries, list):
            return convert(entries)
    elif hasattr(value, "__array__") and hasattr(value, "shape"):  # a table with named columns
        return python_numbers(np.asarray(value, dtype=object), convert)
    elif hasattr(value, "__len__") and not isinstance(value, Mapping):
        entries = [value[index] for index in range(len(value))]
    else:
        return convert(value)
    return [python_numbers(entry, convert) for entry in entries]


def is_numeric_array(value: Any) -> bool:
    """Whether NumPy can take `value` as it is."""
    return getattr(value, "dtype", object) != object  # noqa: E721


def unrounded_array(value: Any) -> np.ndarray:
    """A numeric array as it is, and all else as objects, as NumPy would round large integers."""
    if is_numeric_array(value):
        return np.asarray(value)
    return np.array(python_numbers(value), dtype=object)


def as_vectors(value: Any, length: int) -> Any:
    """A matrix of one row or column as a vector, since SymPy, FLINT and fpylll have no other."""
    if hasattr(value, "nrows"):
        shape = _read(value, "nrows"), _read(value, "ncols")
    elif hasattr(value, "rows") and hasattr(value, "cols"):
        shape = value.rows, value.cols
    else:
        return value
    if shape not in ((1, length), (length, 1)):
        return value
    return [value[index] for index in np.ndindex(shape)]


def complex_part(value: Any, name: str) -> int | Fraction | float:
    """The "real" or "imag" part of a number."""
    if hasattr(value, "as_real_imag"):  # SymPy
        return python_number(value.as_real_imag()[name == "imag"])
    if hasattr(value, name):
        return python_number(_read(value, name))
    return python_number(value) if name == "real" else 0
