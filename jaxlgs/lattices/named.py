"""The classical lattices, on their standard bases."""

import functools
import math
import re

import numpy as np

from jaxlgs.core.errors import Refusal
from jaxlgs.core.names import KNOWN_NAMES
from jaxlgs.lattices.codes import golay_generators, reed_muller_generators
from jaxlgs.lattices.exact import ExactMatrix, from_flint, to_flint
from jaxlgs.lattices.lattice import Family, Lattice, concrete_lattice

LARGEST_NAMED_DIMENSION = 4096

_SPORADIC_DIMENSIONS = {"E6": 6, "E7": 7, "E8": 8, "BW16": 16, "LEECH": 24}


def parse_name(name: str) -> Family | None:
    text = name.strip().upper()
    if text in _SPORADIC_DIMENSIONS:
        return Family(text, _SPORADIC_DIMENSIONS[text])
    match = re.fullmatch(r"([ZAD])([0-9]{1,9})", text)
    if match is None or int(match[2]) < (3 if match[1] == "D" else 1):
        return None
    return Family(match[1], int(match[2]))


def named_lattice(name: str) -> Lattice:
    """Zn, An, Dn, E6, E7, E8, BW16 or Leech, in either case.

    An lies in n + 1 coordinates, and E6 and E7 in 8. The root lattices have minimal norm 2,
    and BW16 and Leech have 4.

    >>> (lgs.named_lattice("D4").gram_schmidt_norms ** 2).round(6).tolist()
    [2.0, 2.0, 1.0, 1.0]
    """
    family = parse_name(name) if isinstance(name, str) else None
    if family is None:
        raise Refusal(f"unknown lattice name {name!r}", f"the names are {KNOWN_NAMES}")
    if family.dimension > LARGEST_NAMED_DIMENSION:
        raise Refusal(
            f"{name} needs too much memory and time as a dense basis: named lattices go up to "
            f"dimension {LARGEST_NAMED_DIMENSION}"
        )
    return _build(family)


@functools.lru_cache(maxsize=8)
def _build(family: Family) -> Lattice:
    n, half = family.dimension, np.full(8, 0.5)
    match family.kind:
        case "Z":
            rows = np.eye(n)
        case "A":
            rows = _differences(n + 1)
        case "D":
            rows = _checkerboard(n)
        case "E8":
            rows = np.vstack([2 * np.eye(8)[0], _differences(8)[:6], half])
        case "E7" | "E6":
            glue = half * np.repeat([1, -1], 4)
            rows = np.vstack([_differences(8)[7 - n : 6], glue])
        case "BW16":
            generators = np.vstack([reed_muller_generators(), 2 * _checkerboard(16)])
            return concrete_lattice(_triangular_basis(generators, 1 / math.sqrt(2)), family)
        case _:
            odd_vector = np.array([-3] + [1] * 23)
            generators = np.vstack([2 * golay_generators(), 4 * _checkerboard(24), odd_vector])
            return concrete_lattice(_triangular_basis(generators, 1 / math.sqrt(8)), family)
    return concrete_lattice(rows.T, family)


def _differences(length: int) -> np.ndarray:
    return np.diff(np.eye(length), axis=0)


def _checkerboard(n: int) -> np.ndarray:
    return np.vstack([-np.eye(n)[:2].sum(axis=0), -_differences(n)]) + 0.0


def _triangular_basis(generators: np.ndarray, scale: float) -> ExactMatrix:
    n = generators.shape[1]
    hermite = from_flint(to_flint(generators[:, ::-1].astype(int)).hnf())[:n]
    return ExactMatrix(hermite[::-1, ::-1].T, scale=scale)
