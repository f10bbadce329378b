"""Numbers as text, read exactly."""

import re
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

from jaxlgs.core.errors import Refusal

MAX_DIGITS = 100_000
MAX_EXPONENT = 10_000

Number = int | float | Fraction

_PLAIN = re.compile(
    r"[+-]?(?:(?P<whole>[0-9]+)(?:\.(?P<part>[0-9]*))?|\.(?P<only>[0-9]+))(?:[eE](?P<power>[+-]?[0-9]+))?"
)
_FRACTION = re.compile(r"([+-]?[0-9]+)//?([0-9]+)")  # Julia doubles the stroke
_MATHEMATICA_MARKS = re.compile(r"(?<=[0-9.])(?:``?[0-9.]*)?(?:\*\^(?P<power>-?[0-9]+))?$")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9][0-9]{0,2}(?:[,'’\xa0\u202f\u2009][0-9]{3})+(?:\.[0-9]*)?"),
    ",": re.compile(r"[+-]?[1-9][0-9]{0,2}(?:[.'’\xa0\u202f\u2009][0-9]{3})+(?:,[0-9]*)?"),
}
_LOOKS_NUMERIC = re.compile(
    r"[+-]?(?:[.,]?[0-9][0-9.,/'’\xa0\u202f\u2009eE*^`+-]*|nan|inf(?:inity)?)", re.I
)
_SIZE = r"(?:[0-9]+(?:[.,][0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_COMPLEX = re.compile(
    rf"(?:(?P<real>[+-]?{_SIZE})(?=[+-])(?:\+(?=-))?)?(?P<imag>[+-]?{_SIZE})[ij]", re.I
)
_SPACED_COMPLEX = re.compile(
    rf"\((?:[+-]?{_SIZE} *[+-]+ *|-?){_SIZE}[ij]\)|(?<=[0-9.]) +[+-] +{_SIZE}[ij]\b"
    r"|(?<=[0-9.]) +[+-][0-9]+\.[0-9]*(?:e[+-][0-9]+)?j\b",  # as NumPy pads what it prints
    re.I,
)


class Row(NamedTuple):
    line: int
    cells: list[str]


def looks_numeric(cell: str) -> bool:
    return bool(_LOOKS_NUMERIC.fullmatch(cell) or _COMPLEX.fullmatch(cell))


def join_complex(line: str) -> str:
    """NumPy's (1+2j) and MATLAB's 1 + 2i, each as one cell with no bracket or space."""
    return (
        _SPACED_COMPLEX.sub(lambda m: re.sub(r"[\s()]", "", m[0]), line)
        if any(unit in line for unit in "ijIJ")
        else line
    )


def shorten(cell: str) -> str:
    return repr(cell if len(cell) <= 30 else cell[:27] + "...")


def parse_entry(cell: str, decimal: str = ".") -> Number | complex:
    if cell[-1:] in "ijIJ" and len(cell) < MAX_DIGITS and (match := _COMPLEX.fullmatch(cell)):
        real, imaginary = (parse_number(part or "0", decimal) for part in match.groups())
        whole = 1e300 if "e" in cell.lower() else 2**53  # an exponent says that it was a float
        if any(max(x, -x) > (whole if isinstance(x, int) else 1e300) for x in (real, imaginary)):
            raise Refusal(f"{shorten(cell)} is too large for a complex entry, which is a float")
        return complex(real, imaginary)
    return parse_number(cell, decimal)


def parse_number(cell: str, decimal: str = ".") -> Number:
    """An integer, a fraction or a decimal. Raises a `ValueError` that describes the cell."""
    if len(cell) < 19 and cell.isascii() and cell.removeprefix("-").isdigit():
        return int(cell)
    if len(cell) > MAX_DIGITS:
        raise Refusal(f"an entry is longer than the limit of {MAX_DIGITS} characters")
    text = cell
    if "`" in text or "^" in text:
        text = _MATHEMATICA_MARKS.sub(lambda m: f"e{m['power']}" if m["power"] else "", text, 1)
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(f"[^0-9+{decimal}-]", "", text)
    if decimal == ",":
        text = text.replace(".", "?").replace(",", ".")
    if match := _FRACTION.fullmatch(text):
        top, bottom = (int(Decimal(part)) for part in match.groups())  # int() limits its digits
        if not bottom:
            raise Refusal(f"{shorten(cell)} divides by zero")
        return Fraction(top, bottom)
    if not (match := _PLAIN.fullmatch(text)):
        problem = (
            "is not finite (NaN or infinity)"
            if re.search("^[+-]?(nan|inf)", cell, re.I)
            else "is not a number"
        )
        raise Refusal(f"{shorten(cell)} {problem}" if cell else "a cell is empty")
    if match["power"] and (len(match["power"]) > 8 or abs(int(match["power"])) > MAX_EXPONENT):
        raise Refusal(f"{shorten(cell)} has an exponent past the limit of {MAX_EXPONENT}")
    fraction_digits = match["part"] or match["only"] or ""
    digits = len(((match["whole"] or "") + fraction_digits).lstrip("0"))
    is_integer_text = not match["power"] and not fraction_digits.strip("0")
    if not is_integer_text and 15 <= digits <= 19 and 1e-300 < abs(float(text)) < 1e300:
        return float(text)  # this many digits come from printing a float, so restore that float
    value = Fraction(Decimal(text))
    return value.numerator if value.denominator == 1 else value


def parse_rows(rows: list[Row], decimal: str = ".") -> list[list[Number | complex]]:
    values = []
    for row in rows:
        try:
            values.append([parse_entry(cell, decimal) for cell in row.cells])
        except Refusal as error:
            remedy = "correct it, or mark a comment with #"
            raise Refusal(error.cause, remedy).within(f"line {row.line}") from None
        if len(row.cells) != len(rows[0].cells):
            raise Refusal(
                f"line {row.line}: the rows are ragged: this one has {len(row.cells)} entries and "
                f"line {rows[0].line} has {len(rows[0].cells)}",
                "give every row the same length",
            )
    return values
