"""Exact rational matrices, for what floats cannot hold. FLINT does the arithmetic."""

import dataclasses
import math
import operator
from fractions import Fraction
from typing import Any

import flint
import numpy as np

from jaxlgs.core.arrays import AnyArray, as_real
from jaxlgs.core.errors import Refusal
from jaxlgs.core.numbers import unrounded_array
from jaxlgs.core.tracing import is_traced

_MAX_BITS = 2**32


def to_flint(integers: np.ndarray) -> Any:
    return flint.fmpz_mat(integers.shape[0], integers.shape[1], integers.ravel().tolist())


def from_flint(matrix: Any) -> np.ndarray:
    entries = np.array([int(entry) for entry in matrix.entries()], dtype=object)
    return entries.reshape(matrix.nrows(), matrix.ncols())


def integer_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The exact product of two integer matrices, as Python integers."""
    return narrow_product(left, right).astype(object, copy=False)


def narrow_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The same, but left as int64 where floats could compute it."""
    if left.size and right.size and _largest(left) * _largest(right) * len(right) < 2**53:
        return (left.astype(float) @ right.astype(float)).astype(np.int64)
    return from_flint(to_flint(left) * to_flint(right))


def _largest(integers: np.ndarray) -> int:
    return max(int(integers.max()), -int(integers.min()), 1)


def narrowest_integers(integers: np.ndarray) -> np.ndarray:
    """int64 where every entry fits, and Python integers otherwise."""
    return (
        integers.astype(np.int64) if not integers.size or _largest(integers) < 2**62 else integers
    )


def exact_array(value: Any, name: str) -> np.ndarray:
    """`value` as float64 if that loses nothing, and otherwise as Python integers and fractions."""
    try:
        array = unrounded_array(value)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        if array.dtype.kind == "f" and array.dtype.itemsize > 8:
            array = unrounded_array(array.tolist())
        if array.dtype.kind in "bf" or (array.dtype.kind != "O" and _fits_float(array)):
            if not np.isfinite(array).all():
                raise OverflowError
            return array.astype(np.float64)
        entries = array.ravel().tolist()
        kinds = set(map(type, entries))
        if list in kinds:
            raise ValueError
        exact = np.array([Fraction(x) if type(x) is float else x for x in entries], dtype=object)
    except TypeError as error:
        raise Refusal(
            f"{name} must be real numbers ({error})",
            "for complex numbers use Lattice.from_complex and embed_complex",
        ) from None
    except (ValueError, OverflowError):
        raise Refusal(
            f"{name} holds NaN or infinity, or is ragged", "give equal rows of finite numbers"
        ) from None
    floats = quotients(exact)
    is_lossless = all(map(operator.eq, exact, floats.tolist()))
    # As floats, fractions such as 2⁻⁴⁰ would pass for the results of rounding.
    keeps_floats = is_lossless and (float in kinds or not looks_rounded(floats))
    return (floats if keeps_floats else exact).reshape(array.shape)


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
        if _fits_float(self.numerators) and self.denominator <= 2**53:
            return self.numerators.astype(float) / self.denominator * self.scale
        return quotients(self.numerators, self.denominator) * self.scale

    def to_numbers(self) -> np.ndarray:
        """Python integers or fractions. An irrational scale counts as its float64."""
        factor = Fraction(self.scale) / self.denominator
        return self.numerators * (factor.numerator if factor.denominator == 1 else factor)

    def with_numerators(self, numerators: np.ndarray) -> "ExactMatrix":
        return dataclasses.replace(self, numerators=numerators)

    def times(self, integers: np.ndarray) -> "ExactMatrix":
        return self.with_numerators(integer_product(self.numerators, integers))

    def scaled(self, factor: np.ndarray) -> "ExactMatrix":
        """Times one number, a result of `exact_array`."""
        if looks_rounded(factor):
            return dataclasses.replace(self, scale=self.scale * float(factor))
        top, bottom = factor.item().as_integer_ratio()
        numerators, denominator = self.numerators * top, self.denominator * bottom
        common = math.gcd(denominator, *numerators.flat) if denominator > 1 else 1
        return ExactMatrix(numerators // common, denominator // common, self.scale)

    def dual(self) -> "ExactMatrix":
        """B (BᵀB)⁻¹, for independent columns."""
        rows = flint.fmpq_mat(to_flint(self.numerators.T))
        is_square = rows.nrows() == rows.ncols()
        dual = rows.inv() if is_square else (rows * rows.transpose()).solve(rows).transpose()
        numerators, denominator = (dual * self.denominator).numer_denom()
        return ExactMatrix(from_flint(numerators), int(denominator), 1 / self.scale)

    def rank(self) -> int:
        return to_flint(self.numerators).rank()


def _is_small_integer(floats: np.ndarray) -> bool:
    return bool((np.abs(floats) < 2**62).all() and (floats == np.round(floats)).all())


def looks_rounded(entries: np.ndarray) -> bool:
    """Whether floats use their last digits, as computed ones do and integers or halves do not."""
    return entries.dtype != object and bool((np.modf(entries)[0] * 2**10 % 1).any())
