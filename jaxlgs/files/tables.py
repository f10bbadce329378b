"""Matrices as tables: CSV, TSV and plain text, as people and spreadsheets write them."""

import csv
import re

from jaxlgs.core.errors import Refusal, Remedy
from jaxlgs.files.numbers import Number, Row, looks_numeric, parse_rows, shorten

_INDEX_HEADINGS = {
    "",
    "id",
    "index",
    "idx",
    "row",
    "no",
    "no.",
    "nr",
    "vector",
    "name",
    "label",
    "unnamed: 0",
}
_DECIMAL = Remedy("pass decimal=',' or decimal='.'", "pass --decimal , or --decimal .")


def _delimiter(lines: list[str], decimal: str | None) -> str | None:
    """The separator of the last line, which is data if any is. None means white space."""
    filled = [line for line in lines if re.search("[0-9]", line)]
    last = re.sub(r'"[^"]*"', "0", filled[-1]) if filled else ""
    for mark in ";\t|,":
        cells = [cell.strip() for cell in last.split(mark)]
        if len(cells) > 1 and not any(
            " " in cell and looks_numeric(cell.replace(" ", "")) for cell in cells
        ):
            return mark
    if "," in last.rstrip(",;") and decimal != ",":
        raise Refusal(
            f"line {lines.index(filled[-1]) + 1}: both commas and spaces separate numbers, which "
            "is ambiguous",
            "use one separator",
            _DECIMAL,
        )
    return None


def _split(lines: list[str], delimiter: str | None) -> list[Row]:
    rows = []
    for number, line in enumerate(lines, 1):
        if delimiter is None:
            cells = [cell.strip('"') for cell in line.rstrip(",;").split()]
        elif '"' in line:
            try:
                cells = next(
                    csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=False)
                )
            except csv.Error as error:
                raise Refusal(f"line {number}: {error}", "remove the quotes") from None
        else:
            cells = line.split(delimiter)
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells and not all(re.fullmatch(r":?[-=]{3,}:?|", cell) for cell in cells):
            rows.append(Row(number, cells))
    return rows


def _is_heading(row: Row, last: Row) -> bool:
    """A row of data with a slip in it must not pass for a heading, or a vector would be lost."""
    cells = [cell for cell in row.cells if cell]
    numeric = sum(map(looks_numeric, cells))
    is_all_names = not any(re.match(r"[-+.]?[0-9]|#|(nan|inf)$", cell, re.I) for cell in cells)
    has_word = any(re.search(r"[^\W\d_]{2}", cell) and not looks_numeric(cell) for cell in cells)
    is_as_long = len(row.cells) == len(last.cells)
    if is_as_long and len(cells) > 1:
        return is_all_names or (has_word and cells[-1].endswith((":", "=")))
    if is_all_names and not is_as_long and cells[0][0].isalpha():
        return True
    return has_word and (2 * numeric <= len(cells) or cells[0][0].isalpha())


def _require_filled_columns(heading: Row, top: Row, lines: list[str], delimiter: str) -> None:
    """A delimiter that ends each row is harmless, unless the heading names a column after it."""
    if len(top.cells) < len(heading.cells) == lines[top.line - 1].count(delimiter) + 1:
        raise Refusal(
            f"line {top.line}: the column {shorten(heading.cells[-1])} is empty",
            "fill it, or delete its heading",
        )


def _data_rows(lines: list[str], delimiter: str | None) -> list[Row]:
    rows = _split(lines, delimiter)
    first = next((i for i, row in enumerate(rows) if not _is_heading(row, rows[-1])), len(rows))
    if delimiter and 0 < first < len(rows):
        _require_filled_columns(rows[first - 1], rows[first], lines, delimiter)
    heading, rows = rows[first - 1].cells if first else None, rows[first:]
    if len(rows) > 1 and heading is None and delimiter == ",":
        # pandas numbers the columns from 0 unless told not to.
        top, has_index = rows[0].cells, rows[0].cells[0] == "" and rows[1].cells[0] != ""
        if len(top) > 1 and top[has_index:] == [str(i) for i in range(len(top) - has_index)]:
            if has_index:
                heading, rows = top, rows[1:]
            elif len(top) > 3 or len(rows) > len(top):
                raise Refusal(
                    f"line {rows[0].line}: 0, 1, 2, … is ambiguous, as column numbers or a vector",
                    "delete the line, or put a heading above it",
                )
    while rows and all(not row.cells[0] for row in rows):
        rows, heading = [Row(row.line, row.cells[1:]) for row in rows], heading and heading[1:]
    is_indexed = bool(
        heading
        and rows
        and len(heading) == len(rows[0].cells) > 1
        and heading[0].lower() in _INDEX_HEADINGS
    )
    is_labelled = all(
        row.cells[0][:1].isalpha() and not looks_numeric(row.cells[0]) for row in rows
    )
    if is_indexed or (is_labelled and len(rows) > 1):
        return [Row(row.line, row.cells[1:]) for row in rows]
    return rows


def _with_detected_decimal(rows: list[Row], delimiter: str | None) -> list[list[Number]]:
    usual, other = (",", ".") if delimiter == ";" else (".", ",")
    doubtful = next(((row, cell) for row in rows for cell in row.cells if other in cell), None)
    if doubtful is None:
        return parse_rows(rows, usual)
    readings, errors = [], []
    for decimal in (other, usual):
        try:
            readings.append(parse_rows(rows, decimal))
        except ValueError as error:
            errors.append(error)
    if len(readings) == 2:
        raise Refusal(
            f"line {doubtful[0].line}: {shorten(doubtful[1])} is ambiguous, as a decimal or as "
            "grouped thousands",
            _DECIMAL,
        )
    if not readings:
        raise errors[0]
    return readings[0]


def table_values(lines: list[str], decimal: str | None) -> list[list[Number]]:
    lines = ["" if re.fullmatch(r'"?sep=."?', line) else line for line in lines]
    delimiter = _delimiter(lines, decimal)
    rows = _data_rows(lines, delimiter)
    return parse_rows(rows, decimal) if decimal else _with_detected_decimal(rows, delimiter)
