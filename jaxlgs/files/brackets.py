"""Matrices in brackets: fplll, Sage, Magma, PARI, MATLAB, Mathematica, NumPy and JSON lists."""

import dataclasses
import re

from jaxlgs.core.errors import Refusal
from jaxlgs.files.numbers import Row, looks_numeric, shorten

MAX_NESTING = 8

_CLOSER = {"[": "]", "{": "}", "(": ")"}
# An assignment or a constructor may come first, as in `B = matrix(ZZ, [[`.
_OPENING = re.compile(
    r"\s*(?:[%\w.]+\s*:?=\s*)?(?P<call>[A-Za-z][\w.]*\((?:[A-Za-z]\w*(?:\(\))?,\s*)?)?"
    r"(?=[\[{(]\s*(?:[\[{(\]\"]|[-+.0-9]|nan|inf|$))",
    re.I,
)
_TOKEN = re.compile(r"[\[\]{}();,]|[^\s\[\]{}();,|\"]+")
_SAGE_RULE = re.compile(r"\s*\[[-+]+\]")
_CALL_END = re.compile(r"(?:,\s*dtype=[\w.]+)?\s*\)\s*;?\s*$")


@dataclasses.dataclass
class _Group:
    closer: str
    line: int
    items: list["_Group | tuple[int, str]"] = dataclasses.field(default_factory=list)


def find_start(lines: list[str]) -> int | None:
    """The line on which a bracketed matrix starts, if only titles come before it."""
    for index, line in enumerate(lines):
        if _OPENING.match(line):
            return index
        words = [word for word in re.split(r"[\s,;]+", line) if word]
        if words and all(map(looks_numeric, words)):
            return None
    return None


def _parse_groups(lines: list[str], start: int) -> _Group:
    opening = _OPENING.match(lines[start])
    assert opening is not None
    body = [lines[start][opening.end() :], *lines[start + 1 :]]
    while not body[-1].strip():
        body.pop()
    if opening["call"]:
        body[-1] = _CALL_END.sub("", body[-1])

    stack, carried = [_Group("", start + 1)], ""
    for number, line in enumerate(body, start + 1):
        line, carried = carried + line, ""
        if line.endswith("\\"):  # Magma breaks long numbers this way
            carried = line[:-1]
            continue
        if _SAGE_RULE.fullmatch(line):
            continue
        is_continued = line.endswith(" ...")
        line = re.sub(
            r"(?<=[0-9.]) E(?=-?[0-9])", "E", line.removesuffix(" ...")
        )  # PARI's "1.0 E-5"
        for token in _TOKEN.findall(line):
            if token in _CLOSER:
                stack.append(_Group(_CLOSER[token], number))
                stack[-2].items.append(stack[-1])
                if len(stack) > MAX_NESTING + 1:
                    raise Refusal(f"line {number}: brackets nest past the limit of {MAX_NESTING}")
            elif token not in _CLOSER.values():
                stack[-1].items.append((number, token))
            elif stack.pop().closer != token:
                raise Refusal(f"line {number}: {token} closes no bracket", "check the brackets")
        if not is_continued and not line.endswith(","):
            stack[-1].items.append((number, "\n"))
    if len(stack) > 1:
        raise Refusal(
            f"line {stack[-1].line}: a bracket is never closed", "the file may be cut short"
        )
    return stack[0]


def _subgroups(group: _Group) -> list[_Group]:
    groups = [item for item in group.items if isinstance(item, _Group)]
    for item in group.items if groups else ():
        if not isinstance(item, _Group) and item[1] not in (",", ";", "\n", "~"):
            raise Refusal(
                f"line {item[0]}: {shorten(item[1])} stands outside the rows", "remove it"
            )
    return groups


def _row(line: int, tokens: list[str]) -> Row:
    tokens = tokens[:-1] if tokens[-1:] == [","] else tokens
    if "," not in tokens:
        return Row(line, tokens)
    if set(tokens[1::2]) != {","} or "," in tokens[::2]:
        raise Refusal(
            f"line {line}: commas separate only some entries, so one is missing or they are "
            "ambiguous decimal commas",
            "use one separator, and decimal points",
        )
    return Row(line, tokens[::2])


def _flat_rows(group: _Group, is_alone: bool) -> list[Row]:
    """Line ends divide rows only in a lone group without semicolons, as in MATLAB."""
    if _subgroups(group):
        raise Refusal(
            f"line {group.line}: brackets nest too deeply for one matrix", "keep one to a file"
        )
    items = [item for item in group.items if not isinstance(item, _Group)]
    has_semicolons = any(token == ";" for _, token in items)
    if has_semicolons and not is_alone:
        raise Refusal(
            f"line {group.line}: a semicolon inside a row is ambiguous", "keep one matrix to a file"
        )
    divider = ";" if has_semicolons else "\n" if is_alone else None
    rows: list[Row] = []
    tokens: list[str] = []
    line = group.line
    for number, token in [*items, (0, divider)]:
        if token == divider:
            rows += [_row(line, tokens)] if tokens or not is_alone else []
            tokens = []
        elif token is not None and token != "\n":
            line = line if tokens else number
            tokens.append(token)
    return rows


def bracket_rows(lines: list[str], start: int) -> list[Row]:
    groups = _subgroups(_parse_groups(lines, start))
    is_alone = len(groups) == 1
    while len(groups) == 1 and (inner := _subgroups(groups[0])):
        groups, is_alone = inner, False
    return [row for group in groups for row in _flat_rows(group, is_alone)]
