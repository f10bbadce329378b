"""Exact rational matrices, for what floats cannot hold. FLINT does the arithmetic."""

import dataclasses
import math
import numbers
import operator
from decimal import Decimal
from fractions import Fraction
from typing import Any

import flint
import numpy as np

from jaxlgs.core.arrays import AnyArray, as_real
from jaxlgs.core.errors import Refusal
from jaxlgs.core.tracing import is_traced

_MAX_BITS = 2**32


def to_flint(integers: np.ndarray) -> Any:
    return flint.fmpz_mat(integers.shape[0], integers.shape[1], integers.ravel().tolist())


def from_flint(matrix: Any) -> np.ndarray:
    entries = np.array([int(entry) for entry in matrix.entries()], dtype=object)
    return entries.reshape(matrix.nrows(), matrix.ncols())


def integer_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The exact product of two integer matrices, as Python integers."""
    if left.size and right.size and _largest(left) * _largest(right) * len(right) < 2**53:
        return (left.astype(float) @ right.astype(float)).astype(np.int64).astype(object)
    return from_flint(to_flint(left) * to_flint(right))


def _largest(integers: np.ndarray) -> int:
    return max(int(integers.max()), -int(integers.min()), 1)


def narrowest_integers(integers: np.ndarray) -> np.ndarray:
    """int64 where every entry fits, and Python integers otherwise."""
    return (
        integers.astype(np.int64) if not integers.size or _largest(integers) < 2**62 else integers
    )


def _exact_number(value: Any) -> int | Fraction:
    if isinstance(value, numbers.Integral):
        return operator.index(value)
    if isinstance(value, Fraction | Decimal | float):
        return Fraction(value)
    if isinstance(value, list | tuple) or np.ndim(value):
        raise Refusal("ragged")
    if isinstance(value, str | bytes | complex):
        raise TypeError(f"found {type(value).__name__} where a real number belongs")
    if hasattr(value, "as_integer_ratio"):  # NumPy's and Sage's numbers
        return Fraction(*map(int, value.as_integer_ratio()))
    return Fraction(float(value))


def exact_array(value: Any, name: str) -> np.ndarray:
    """`value` as float64 if that loses nothing, and otherwise as Python integers and fractions."""
    try:
        # A list goes through Python objects, because NumPy would round its large integers.
        array = np.asarray(value) if hasattr(value, "dtype") else np.array(value, dtype=object)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        if array.dtype.kind in "bf" or (array.dtype.kind != "O" and _fits_float(array)):
            if not np.isfinite(array).all():
                raise OverflowError
            return array.astype(np.float64)
        exact = np.array([_exact_number(entry) for entry in array.ravel()], dtype=object)
    except TypeError as error:
        raise Refusal(
            f"{name} must be real numbers ({error})",
            "for complex numbers use Lattice.from_complex and embed_complex",
        ) from None
    except (ValueError, OverflowError):
        raise Refusal(
            f"{name} holds NaN or infinity, or is ragged", "give equal rows of finite numbers"
        ) from None
    floats = np.array([_to_float(entry) for entry in exact], dtype=np.float64)
    is_lossless = all(map(operator.eq, exact, floats.tolist()))
    return (floats if is_lossless else exact).reshape(array.shape)


def exact_or_traced(value: Any, name: str) -> AnyArray:
    return as_real(value) if is_traced(value) else exact_array(value, name)


def _fits_float(integers: np.ndarray) -> bool:
    return not integers.size or _largest(integers) <= 2**53


def _to_float(value: int | Fraction, denominator: int = 1) -> float:
    try:
        return float(value / denominator)
    except OverflowError:
        return math.inf if (value > 0) == (denominator > 0) else -math.inf


def quotients(numerators: np.ndarray, denominators: Any = 1) -> np.ndarray:
    """Correctly rounded float64 quotients of integers of any size; infinite on overflow."""
    with np.errstate(over="ignore"):
        return np.asarray(np.frompyfunc(_to_float, 2, 1)(numerators, denominators), np.float64)


@dataclasses.dataclass(frozen=True)
class ExactMatrix:
    """The matrix `scale · numerators / denominator`. Only `scale` may be irrational."""

    numerators: np.ndarray
    denominator: int = 1
    scale: float = 1.0

    @classmethod
    def of(cls, entries: np.ndarray) -> "ExactMatrix":
        """From a result of `exact_array`. A float counts as the fraction that it is."""
        if entries.dtype != object and _is_small_integer(entries):
            return cls(entries.astype(np.int64).astype(object))
        ratios = [entry.as_integer_ratio() for entry in entries.ravel().tolist()]
        denominator = 1
        for bottom in {bottom for _, bottom in ratios}:
            denominator = math.lcm(denominator, bottom)
            if denominator.bit_length() * len(ratios) > _MAX_BITS:
                raise Refusal(
                    "the entries' common denominator needs too much memory", "round them to floats"
                )
        numerators = np.array([top * (denominator // bottom) for top, bottom in ratios], object)
        return cls(numerators.reshape(entries.shape), denominator)

    def to_float(self) -> np.ndarray:
        return quotients(self.numerators, self.denominator) * self.scale

    def to_numbers(self) -> np.ndarray:
        """Python integers or fractions. An irrational scale counts as its float64."""
        factor = Fraction(self.scale) / self.denominator
        return self.numerators * (factor.numerator if factor.denominator == 1 else factor)

    def times(self, integers: np.ndarray) -> "ExactMatrix":
        return dataclasses.replace(self, numerators=integer_product(self.numerators, integers))

    def rank(self) -> int:
        return to_flint(self.numerators).rank()


def _is_small_integer(floats: np.ndarray) -> bool:
    return bool((np.abs(floats) < 2**62).all() and (floats == np.round(floats)).all())


def looks_rounded(entries: np.ndarray) -> bool:
    """Whether floats use their last digits, as computed ones do and integers or halves do not."""
    return entries.dtype != object and bool((entries * 2**10 % 1).any())
