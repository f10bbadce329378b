"""LLL (from FLINT) and BKZ (from fpylll) on rows of Python integers. Each returns U, for U·rows.

`background.py` runs this file as a script, so it imports nothing of the package, and starts fast.
"""

import ctypes
import itertools
import math
import pickle
import signal
import sys
from collections.abc import Callable, Iterator
from typing import Any

import flint

Rows = list[list[int]]
Report = Callable[[str], None]

_UNPRUNED = 20  # up to this block size, full enumeration costs less than the LLL around it
_WARM_UP_TOURS = 4
_LOG_GAP = math.log(16)  # between squared Gram–Schmidt norms
_SET_PARENT_DEATH_SIGNAL = 1


def lll(rows: Rows, report: Report | None = None, **options: str) -> Rows:
    matrix: Any = flint.fmpz_mat(rows)  # its type stubs know no keywords
    transform = matrix.lll(transform=True, **options)[1]
    return [[int(entry) for entry in row] for row in transform.tolist()]


def _floats(dimension: int, bits: int) -> Iterator[tuple[str, int]]:
    """fplll's types that may serve, with their precisions, the fastest first."""
    if bits > 400:  # squared lengths come near the largest double
        yield "dpe", 53
    elif dimension <= 120:  # beyond, doubles lose the Gram–Schmidt coefficients
        yield "d", 53
    else:
        yield "ld", 64
    yield "mpfr", 128
    yield "mpfr", 128 + 2 * dimension  # more than LLL's proof needs


def _strategy(block_size: int) -> Any:
    """How to prepare and prune a block. fpylll's wheels lack fplll's table of these."""
    from fpylll import Pruning
    from fpylll.fplll.bkz_param import Strategy
    from fpylll.util import gaussian_heuristic

    if block_size <= _UNPRUNED:
        return Strategy(block_size)
    preparation = [block_size - 24] if block_size > 44 else []
    root_hermite = 1.0125  # of a block within a basis that BKZ has been over
    squares = [root_hermite ** (-4 * level) for level in range(block_size)]
    overhead = 2 ** (10 + block_size / 5)  # of preparing a block again, in enumeration nodes
    radius = 1.1 * gaussian_heuristic(squares)
    pruning = Pruning.run(
        radius, overhead, [squares], 0.51, flags=Pruning.GRADIENT, float_type="ld"
    )
    return Strategy(block_size, preparation, [pruning])


def _stretches(gram_schmidt: Any) -> list[range]:
    """The levels, cut wherever all later ones are far longer than all earlier ones.

    No short vector reaches across such a gap, and across a wide one fplll's enumeration underflows.
    """
    n = gram_schmidt.d
    logs = [gram_schmidt.get_log_det(level, level + 1) for level in range(n)]
    cuts = [k for k in range(1, n) if min(logs[k:]) > max(logs[:k]) + _LOG_GAP]
    return [range(*ends) for ends in itertools.pairwise([0, *cuts, n])]


def _improve(
    gram_schmidt: Any, levels: range, block_size: int, strategies: list[Any], report: Report
) -> None:
    """Tours `levels` until they stop improving. Smaller blocks go first, to cheapen larger ones."""
    from fpylll import BKZ, LLL

    largest = min(block_size, len(levels))
    for size in (*range(_UNPRUNED, largest, 10), largest):
        flags = BKZ.GH_BND if size > _UNPRUNED else BKZ.DEFAULT
        settings = BKZ.Param(size, strategies=strategies, flags=flags)
        reduction = BKZ.Reduction(gram_schmidt, LLL.Reduction(gram_schmidt), settings)
        stagnation = BKZ.AutoAbort(gram_schmidt, levels.stop, levels.start)
        for tour in itertools.count() if size == largest else range(_WARM_UP_TOURS):
            if stagnation.test_abort():
                break
            report(f"block size {size} of {largest}, tour {tour + 1}")
            is_unchanged, _ = reduction.tour(tour, settings, levels.start, levels.stop)
            if is_unchanged:
                break


def bkz(rows: Rows, report: Report, block_size: int) -> Rows:
    """For LLL-reduced rows."""
    from fpylll import FPLLL, GSO, LLL, IntegerMatrix
    from fpylll.util import ReductionError

    FPLLL.set_random_seed(0)
    strategies = [_strategy(size) for size in range(block_size + 1)]
    basis, transform = IntegerMatrix.from_matrix(rows), IntegerMatrix.identity(len(rows))
    bits = max(abs(entry) for row in rows for entry in row).bit_length()
    for float_type, precision in _floats(len(rows), bits):
        FPLLL.set_precision(precision)
        gram_schmidt = GSO.Mat(basis, U=transform, float_type=float_type)
        gram_schmidt.update_gso()
        try:
            for levels in _stretches(gram_schmidt):
                if len(levels) > 1:
                    _improve(gram_schmidt, levels, block_size, strategies, report)
            LLL.Reduction(gram_schmidt)()
        except (ReductionError, RuntimeError):  # the rows are still a basis, so go on from them
            continue
        return [list(row) for row in transform]
    raise ArithmeticError("fplll failed at every precision")


def _send(message: str | Rows) -> None:
    pickle.dump(message, sys.stdout.buffer)
    sys.stdout.buffer.flush()


if __name__ == "__main__":
    if sys.platform == "linux":  # do not outlive a parent that is killed
        ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
    name, rows, options = pickle.load(sys.stdin.buffer)
    _send(globals()[name](rows, _send, **options))
