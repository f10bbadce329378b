"""Closed forms at centre 0: how many vectors of each norm a named lattice and its dual have.

The identities in Jacobi's functions are expanded as exact power series. Summing shells, rather
than evaluating the identities, adds only positive terms, so tiny excesses stay accurate.
"""

import functools
import math
from typing import Any

import flint
import numpy as np

from jaxlgs.theta.terms import Chunks, Pieces, Powers, Terms, term_chunks

Shells = list[tuple[float, int]]

_STEPS = 12  # exponents count twelfths of a squared norm
_POWERS, _LARGEST_COUNT = 24, 1e20
_LOG_TAIL = 42.0
SHELL_ERROR = math.exp(-_LOG_TAIL)


def squared_volume(kind: str, n: int) -> int:
    return {"A": n + 1, "D": 4, "E6": 3, "E7": 2, "BW16": 256}.get(kind, 1)


def _power_series(kind: str, n: int, is_dual: bool, length: int) -> Any:
    def theta(index: int, steps: int = _STEPS) -> Any:
        """Jacobi's function number `index`, over a copy of Z whose minimal norm is `steps`."""
        coefficients = [0] * length
        reach = math.isqrt(length // steps) + 1
        for k in range(-reach, reach + 1):
            exponent = steps * (2 * k + (index == 2)) ** 2 // 4
            if exponent < length:
                coefficients[exponent] += -1 if index == 4 and k % 2 else 1
        return flint.fmpz_poly(coefficients)

    def power(series: Any, exponent: int) -> Any:
        return series.pow_trunc(exponent, length)

    def hexagonal(steps: int) -> Any:
        return sum(theta(index, 2 * steps) * theta(index, 6 * steps) for index in (2, 3))

    def half_sum(exponent: int, steps: int = _STEPS) -> Any:
        return sum(power(theta(index, steps), exponent) for index in (2, 3, 4)) // 2

    match kind:
        case "Z":
            return power(theta(3), n)
        case "D" if is_dual:
            return power(theta(3), n) + power(theta(2), n)
        case "D":
            return (power(theta(3), n) + power(theta(4), n)) // 2
        case "E6":
            plane = hexagonal(_STEPS)
            hole = (hexagonal(_STEPS // 3) - plane) // 2
            return plane**3 + 2 * hole**3 + 6 * is_dual * plane * hole**2
        case "E7":
            even, odd = theta(3, 2 * _STEPS), theta(2, 2 * _STEPS)
            return even**7 + 7 * even**3 * odd**4 + is_dual * (odd**7 + 7 * odd**3 * even**4)
        case "E8":
            return half_sum(8)
        case "BW16":  # its dual is a copy with half the norms
            steps = _STEPS if is_dual else 2 * _STEPS
            return half_sum(16, steps) + 15 * power(theta(2, steps) * theta(3, steps), 8)
        case _:
            return half_sum(24) - 69 * power(theta(2) * theta(3) * theta(4), 8) // 16


def _simplex_shells(n: int, is_dual: bool, largest: float) -> Shells:
    """An is the part of Zⁿ⁺¹ with sum 0, and its dual the projection of the parts with sum j."""
    length = n + 1
    # counts[m][m + j] vectors of Zⁿ⁺¹ have norm m and sum j. The recurrence for a power of a
    # series comes from differentiating it.
    counts = [flint.fmpz_poly([1])]
    shells: Shells = []
    sums = range(length // 2 + 1) if is_dual else range(1)
    for m in range(1, int(largest + min(sums[-1] ** 2 / length, largest)) + 1):
        total = flint.fmpz_poly([])
        for k in range(1, math.isqrt(m) + 1):
            term = counts[m - k * k] * ((length + 1) * k * k - m)
            total += term.left_shift(k * k + k) + term.left_shift(k * k - k)
        counts.append(total // m)
        for j in sums[: m + 1]:
            norm, signs = m - j * j / length, 1 if j == 0 or 2 * j == length else 2
            if norm <= largest and counts[m][m + j]:
                shells.append((norm, signs * int(counts[m][m + j])))
    return sorted(shells)


def shells(kind: str, n: int, is_dual: bool, largest: float) -> Shells:
    """The non-zero squared norms up to `largest`, and how many vectors have each."""
    if kind == "A":
        return _simplex_shells(n, is_dual, largest)
    length = int(largest * _STEPS) + 1
    counts = _power_series(kind, n, is_dual, length).coeffs()[:length]
    return [(step / _STEPS, int(count)) for step, count in enumerate(counts) if step and count]


@functools.lru_cache(maxsize=32)
def shell_terms(kind: str, n: int, is_dual: bool) -> Terms:
    """The primal sum up to s = 1, at unit volume, and the dual sum from there on."""
    # By Banaszczyk's bound, norms beyond this hold less than exp(−_LOG_TAIL) of the mass at s = 1.
    largest = (n + 2 * math.sqrt(n * _LOG_TAIL) + 2 * _LOG_TAIL) / (2 * math.pi)
    sides = []
    for counts_dual in (is_dual, not is_dual):
        unit = squared_volume(kind, n) ** ((-1 if counts_dual else 1) / n)
        found = shells(kind, n, counts_dual, largest * unit)
        sides.append([(norm / unit, count) for norm, count in found])
    zeros = np.zeros(2)
    pieces = Pieces(
        np.array([(2 * math.pi) ** -0.5, np.inf]), np.array([0.0, n]), zeros, zeros, zeros, zeros
    )
    return Terms(pieces, _as_powers(sides) or _as_chunks(sides))


def _as_powers(sides: list[Shells]) -> Powers | None:
    """None unless both sums are short polynomials whose coefficients fit float32."""
    first, spacing, counts = np.zeros(2), np.zeros(2), np.zeros((_POWERS, 2))
    for side, found in enumerate(sides):
        norms, numbers = zip(*found, strict=True)
        first[side], spacing[side] = norms[0], np.diff(norms).min(initial=norms[0])
        powers = (np.array(norms) - first[side]) / spacing[side]
        is_even = np.abs(powers - powers.round()).max() < 1e-12
        if not is_even or powers.round()[-1] >= _POWERS or max(numbers) > _LARGEST_COUNT:
            return None
        counts[powers.round().astype(int), side] = numbers
    return Powers(first, spacing, counts)


def _as_chunks(sides: list[Shells]) -> Chunks:
    columns = []
    for is_dual_sum, found in enumerate(sides):
        norms = np.array([norm for norm, _ in found])
        log_counts = np.array([math.log(count) for _, count in found])
        primal, dual = (0 * norms, norms) if is_dual_sum else (norms, 0 * norms)
        columns.append((primal, dual, log_counts, np.ones_like(norms)))
    return term_chunks(columns)
