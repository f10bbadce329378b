"""Matrices that are written otherwise than row by row: after their size, flat, or as a triangle."""

import math
import re
from typing import NamedTuple

from jaxlgs.core.errors import Refusal
from jaxlgs.files.numbers import Row


class Block(NamedTuple):
    """One matrix or vector of a text, as yet unparsed."""

    rows: list[Row]
    labels: tuple[str, ...] = ()  # the titles, names and constructors before it, nearest last
    decimal: str = "."


def sizes_in(row: Row) -> list[int]:
    """The one or two counts that a row could be declaring."""
    are_counts = len(row.cells) <= 2 and all(re.fullmatch("[0-9]{1,6}", c) for c in row.cells)
    return [int(cell) for cell in row.cells] if are_counts else []


def mirrored(rows: list[Row]) -> list[Row]:
    """The symmetric matrix of a lower or an upper triangle. Other rows stay as they are."""
    n, lengths = len(rows), [len(row.cells) for row in rows]
    if lengths == list(range(1, n + 1)):
        cells = [[rows[max(i, j)].cells[min(i, j)] for j in range(n)] for i in range(n)]
    elif lengths == list(range(n, 0, -1)):
        cells = [[rows[min(i, j)].cells[abs(i - j)] for j in range(n)] for i in range(n)]
    else:
        return rows
    return [Row(row.line, full) for row, full in zip(rows, cells, strict=True)]


def folded(rows: list[Row], sizes: list[int], is_symmetric: bool, line: int) -> list[Row]:
    """The matrix of the declared size, from entries that may break into lines anywhere.

    A symmetric one may give its lower triangle alone, which catalogues mark with 0 columns."""
    entries = [(row.line, cell) for row in rows for cell in row.cells]
    if not entries:
        raise Refusal(f"line {line}: only a header is here, with no entries", "is it cut short?")
    height = sizes[0] if sizes else math.isqrt(2 * len(entries))
    width = sizes[1] if len(sizes) > 1 and sizes[1] else height
    if is_symmetric and height == width and 2 * len(entries) == height * (height + 1):
        if len(rows) == height:
            return mirrored(rows)
        lengths = list(range(1, height + 1))
    elif len(entries) == height * width and (len(rows) != height or _is_even(rows)):
        lengths = [width] * height
    else:
        raise Refusal(
            f"line {line}: the {len(entries)} entries do not make a {height} × {width} matrix",
            "check the size, and that no entry is missing",
        )
    result, start = [], 0
    for length in lengths:
        result.append(Row(entries[start][0], [cell for _, cell in entries[start : start + length]]))
        start += length
    return mirrored(result)


def _is_even(rows: list[Row]) -> bool:
    return len({len(row.cells) for row in rows}) == 1


def without_size_line(rows: list[Row], is_gram: bool) -> list[Row]:
    """A first row is a size only if the rest has that size, and it cannot be a row itself."""
    sizes, rest = sizes_in(rows[0]), rows[1:]
    if is_gram:
        rest = mirrored(rest)
        sizes = sizes[:1] if sizes[1:] == [0] else sizes
    if sizes and rest and _is_even(rest):
        width = len(rest[0].cells)
        if (sizes[0], sizes[-1]) == (len(rest), width) and (is_gram or width != len(rows[0].cells)):
            return rest
    return mirrored(rows) if is_gram else rows
