"""Recognising a q-ary lattice from its basis alone, if it has few syndromes or few codewords.

A square integer basis B spans a lattice between qZᵐ and Zᵐ, where q is the denominator of B⁻¹.
Modulo q, the columns of B generate its code, and the rows of qB⁻¹ are the parity checks.
"""

import math
from typing import NamedTuple

import flint
import numpy as np

from jaxlgs.lattices.exact import ExactMatrix, narrowest_integers
from jaxlgs.lattices.lattice import HostData, Lattice, host_data

# The most terms in a sum over a code: m · q · syndromes, or m · codewords.
MAX_TERMS = 2**26
_VOLUME_ROUNDING = 1e-4


class Code(NamedTuple):
    """The lattice is `unit` times the integer vectors z that are codewords modulo `modulus`.

    With `has_checks`, those are the z with `rows[j] · z ≡ 0` modulo `orders[j]` for each j.
    Otherwise each is once Σ aⱼ `rows[j]`, with 0 ≤ aⱼ < `orders[j]`.
    """

    unit: float
    modulus: int
    rows: np.ndarray
    orders: tuple[int, ...]
    has_checks: bool
    inverse: np.ndarray  # the coefficients of z are inverse @ z / modulus

    @property
    def num_terms(self) -> int:
        return len(self.inverse) * math.prod(self.orders) * (self.modulus if self.has_checks else 1)

    def dual(self) -> "Code":
        """The dual lattice, whose words are these checks or the reverse. It has no coefficients."""
        factors = self.modulus // np.array(self.orders)[:, None]
        rows = self.rows * factors if self.has_checks else self.rows // factors
        unit = 1 / (self.unit * self.modulus)
        return self._replace(unit=unit, rows=rows, has_checks=not self.has_checks)

    def words(self) -> np.ndarray:
        """Every codeword, as a row of residues."""
        kind = np.min_scalar_type(2 * self.modulus)
        words = np.zeros((1, len(self.inverse)), kind)
        for row, order in zip(self.rows, self.orders, strict=True):
            multiples = (np.arange(order)[:, None] * row % self.modulus).astype(kind)
            words = ((multiples[:, None] + words) % self.modulus).reshape(-1, len(row))
        return words


def small_code(lattice: Lattice) -> Code | None:
    """The code of a concrete lattice, if it has one whose sum takes at most `MAX_TERMS`."""
    host = host_data(lattice)
    if "code" not in host.plans:
        is_square = lattice.dimension == lattice.ambient_dimension
        host.plans["code"] = _find_code(host) if is_square else None
    return host.plans["code"]


def _find_code(host: HostData) -> Code | None:
    if (integral := _as_integers(host)) is None:
        return None
    (unit, basis), m = integral, len(host.basis)
    log_index = float(np.log(host.gram_schmidt.norms).sum()) - m * math.log(unit)
    if log_index > math.log(MAX_TERMS / m) and not _may_have_few_words(log_index, m):
        return None  # known from the volume, which spares a large basis its exact inverse
    dual = ExactMatrix(basis).dual()
    modulus, inverse = dual.denominator, dual.numerators.T
    log_by_checks, log_by_words = log_index + math.log(modulus), m * math.log(modulus) - log_index
    if modulus == 1 or min(log_by_checks, log_by_words) > math.log(MAX_TERMS / m) + 1e-6:
        return None
    has_checks = log_by_checks < log_by_words
    rows, orders = _cyclic_generators(inverse if has_checks else basis.T, modulus)
    if has_checks:
        rows //= modulus // np.array(orders)[:, None]
    return Code(unit, modulus, rows, orders, has_checks, narrowest_integers(inverse))


def _as_integers(host: HostData) -> tuple[float, np.ndarray] | None:
    """The basis as a number times integers with no common factor."""
    unit = float(np.abs(host.basis[host.basis != 0]).min())
    if not host.is_skewed and np.abs(host.basis).max() < 2**30 * unit:
        whole = np.round(host.basis / unit)
        if np.allclose(whole * unit, host.basis, rtol=4 * np.finfo(float).eps, atol=0):
            return unit, whole.astype(np.int64)
    if host.is_rounded:
        return None
    exact = host.exact
    common = math.gcd(*exact.numerators.flat)
    unit = common / exact.denominator * exact.scale
    return (unit, exact.numerators // common) if unit > 0 else None


def _may_have_few_words(log_index: float, m: int) -> bool:
    """Whether some q makes qᵐ / index a small multiple of q that divides qᵐ."""
    log_most = math.log(MAX_TERMS / m) + _VOLUME_ROUNDING
    least, most = (math.exp(min(x / m, log_most)) for x in (log_index, log_index + log_most))
    moduli = np.arange(max(int(least), 2), int(most) + 1)
    multiples = np.exp((m - 1) * np.log(moduli) - log_index)
    is_whole = np.abs(multiples - multiples.round()) < _VOLUME_ROUNDING * multiples
    pairs = zip(moduli[is_whole].tolist(), multiples[is_whole].tolist(), strict=True)
    return any(pow(q, m - 1, round(multiple)) == 0 for q, multiple in pairs)


def _cyclic_generators(matrix: np.ndarray, modulus: int) -> tuple[np.ndarray, tuple[int, ...]]:
    """Rows and their orders, whose cyclic groups have the row span modulo q as their direct sum.

    Modulo a prime power, the entry with the fewest factors of the prime divides all the others.
    """
    rows, orders = [], []
    for prime, exponent in flint.fmpz(modulus).factor():
        power = int(prime**exponent)
        rest = (matrix % power).astype(np.int64)
        while rest.any():
            i, j = np.unravel_index(np.gcd(rest, power).argmin(), rest.shape)
            divisor = math.gcd(int(rest[i, j]), power)
            row = rest[i] * pow(int(rest[i, j]) // divisor, -1, power) % power
            rest = (rest - np.outer(rest[:, j] // divisor, row)) % power
            rows.append(row * (modulus // power))
            orders.append(power // divisor)
    return np.array(rows), tuple(orders)
