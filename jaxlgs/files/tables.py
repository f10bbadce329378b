"""Matrices as tables: CSV, TSV and plain text, as people and spreadsheets write them."""

import csv
import itertools
import re

from jaxlgs.core.errors import Refusal, Remedy
from jaxlgs.files.numbers import Row, looks_numeric, parse_entry, shorten
from jaxlgs.files.shapes import Block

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
_REMARK_HEADING = re.compile(r"(?:note|remark|comment|description)s?|name|label", re.I)
_WORD = re.compile(r"(?!nan$|inf|null$|none$|true$|false$|sqrt)[^\W\d_]{3}[^(]*(?: \(.*)?", re.I)
_DECIMAL = Remedy("pass decimal=',' or decimal='.'", "pass --decimal , or --decimal .")


def _with_cells_joined(lines: list[str]) -> list[str]:
    """A quoted cell may run over several lines. They move to its first, and leave blank ones."""
    lines, start = list(lines), None
    for index, line in enumerate(lines):
        if start is not None and line.count('"') % 2:
            lines[start : index + 1] = [" ".join(lines[start : index + 1]), *[""] * (index - start)]
            start = None
        elif line.count('"') % 2 and re.search(r'[,;\t]"[^\W\d]', line):
            start = index
    return lines


def _delimiter(lines: list[str], decimal: str | None) -> str | None:
    """The separator of the last line, which is data if any is. None means white space."""
    filled = [line for line in lines if re.search("[0-9]", line)]
    last = re.sub(r'"[^"]*"', "0", filled[-1]) if filled else ""
    for mark in ";\t|,":
        cells = [cell.strip() for cell in last.split(mark)]
        if mark != "," and "," in last and not any(map(looks_numeric, cells)):
            continue  # it stands in a remark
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
    if not cells:
        return False
    numeric = sum(map(looks_numeric, cells))
    is_all_names = not any(re.match(r"[^\w[]*[0-9]|#|(nan|inf)$", cell, re.I) for cell in cells)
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


def _without_remarks(rows: list[Row], delimiter: str | None) -> list[Row]:
    """Drops the columns that are headed as remarks, or that hold only words under a word."""
    first = next((i for i, row in enumerate(rows) if any(map(looks_numeric, row.cells[:2]))), 0)
    top = max(range(first), key=lambda i: (len(rows[i].cells), i), default=0)  # units may follow
    heading = rows[top].cells if first else []
    if any(map(looks_numeric, heading)) or len(heading) < 2:
        return rows
    if any(len(row.cells) > len(heading) for row in rows[first:]):
        return rows

    def is_remark(column: int) -> bool:
        if delimiter and _REMARK_HEADING.fullmatch(heading[column]):  # else it may be a title
            return True
        cells = (cell for row in rows[first:] for cell in row.cells[column : column + 1] if cell)
        return all(map(_WORD.fullmatch, itertools.chain([heading[column], next(cells, "")], cells)))

    dropped = set(filter(is_remark, range(len(heading))))
    return rows[:top] + [
        Row(row.line, [cell for i, cell in enumerate(row.cells) if i not in dropped])
        for row in rows[top:]
    ]


def _sections(rows: list[Row]) -> list[list[Row]]:
    """A title below rows of numbers starts another table."""
    sections: list[list[Row]] = [[]]
    height = 0
    for row in rows:
        if not (row.cells and row.cells[0][:1].isalpha() and _is_heading(row, rows[-1])):
            height += 1
        elif height > 1 and len(row.cells) <= 2:
            sections, height = [*sections, []], 0
        sections[-1].append(row)
    if not height and len(sections) > 1:
        sections[-2:] = [sections[-2] + sections[-1]]
    return sections


def _data_rows(rows: list[Row], lines: list[str], delimiter: str | None) -> list[Row]:
    first = next((i for i, row in enumerate(rows) if not _is_heading(row, rows[-1])), len(rows))
    if rows and first == len(rows):
        raise Refusal(
            f"line {rows[-1].line}: there is only a header, with no rows of numbers under it",
            "check that the export is complete",
        )
    if delimiter and first:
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


def _all_parse(rows: list[Row], decimal: str) -> bool:
    try:
        for row in rows:
            for cell in row.cells:
                parse_entry(cell, decimal)
    except Refusal:
        return False
    return True


def decimal_mark(rows: list[Row], delimiter: str | None) -> str:
    usual, other = (",", ".") if delimiter == ";" else (".", ",")
    doubtful = next(((row, cell) for row in rows for cell in row.cells if other in cell), None)
    if doubtful is None:
        return usual
    if not _all_parse(rows, usual):
        return other
    if not _all_parse(rows, other):
        return usual
    raise Refusal(
        f"line {doubtful[0].line}: {shorten(doubtful[1])} is ambiguous, as a decimal or as "
        "grouped thousands",
        _DECIMAL,
    )


def table_blocks(lines: list[str], decimal: str | None) -> list[Block]:
    lines = ["" if re.fullmatch(r'"?sep=."?', line) else line for line in lines]
    lines = _with_cells_joined(lines)
    delimiter = _delimiter(lines, decimal)
    blocks = []
    for section in _sections(_without_remarks(_split(lines, delimiter), delimiter)):
        if rows := _data_rows(section, lines, delimiter):
            titles = tuple(" ".join(row.cells) for row in section if row.line < rows[0].line)
            blocks.append(Block(rows, titles, decimal or decimal_mark(rows, delimiter)))
    return blocks
