"""Matrices in brackets: fplll, Sage, Magma, PARI, MATLAB, Mathematica, NumPy and JSON lists."""

import dataclasses
import re

from jaxlgs.core.errors import Refusal
from jaxlgs.files.numbers import Row, looks_numeric, shorten
from jaxlgs.files.shapes import Block, folded, sizes_in

MAX_NESTING = 8
_MOST_HEADER_NUMBERS = 6

_CLOSER = {"[": "]", "{": "}", "(": ")"}
_NAME = r"[A-Za-z][\w.]*"
# A bracket or a constructor, perhaps after an assignment, as in `B := Matrix(Integers(), 2, 2, [`.
_OPENING = re.compile(
    r"\s*(?:(?P<variable>[%\w.]+|Out\[[0-9]+\](?://\w+)?)\s*:?=\s*)?"
    rf"(?=[\[{{(]\s*(?:[\[{{(\]\"\\]|[-+.0-9]|nan|inf|$|{_NAME}\(\[)"
    rf"|{_NAME}\((?:[\w\s,().]*\\?\[|(?:\w+,\s*)?[({{]|[\w\s,]*(?:\(\)[\w\s,]*)?$))",
    re.I,
)
_TOKEN = re.compile(rf"{_NAME}\(|[\[\]{{}}();,]|[^\s\[\]{{}}();,|\"]+")
_SAGE_FILLER = re.compile(r"\s*(?:\[[-+]+\]|Standard scalar product)")
_CONSTRUCTOR = re.compile(
    r"(?:\w+\.)*(?:(?:immutable|mutable|integer|symmetric|from_)?(?:dense)?matrix|(?:fmp[zq]_)?mat"
    r"|(?:as|nd)?array|tensor|vector|list|(?:integer|integral)?lattice(?:with(?:basis|gram))?)",
    re.I,
)
# A name with one of these words, such as DiagonalMatrix or mattranspose, changes the entries.
_OPERATION = re.compile(
    r"(?:mat|qf)?(?:\w*transpos\w+|p?inv|inverse|dual|diag\w*|adj\w*|ker|kernel|null\w*|complement"
    r"|chol\w*|sqrtm?|expm?|logm?|power|abs|round|floor|ceil|neg\w*|scale\w*|normali[sz]e\w*"
    r"|toeplitz|hankel|circulant|companion|vander\w*|kron\w*|block|tri[ul]|triangular\w*|flip\w*"
    r"|rot|rotate|reverse|col|cols|columns?|ortho\w*|schmidt|qr|qary|smith|snf|echelon\w*|rref)"
    r"|qf\w+",
    re.I,
)
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_MODULAR_RING = re.compile(r"GF|FiniteField|Zmod|IntegerModRing|Integers|IntegerRing|Residue\w+")
_IDLE_ARGUMENT = re.compile(rf"(?:dtype=|sparse=)?{_NAME}|[,\n]")


@dataclasses.dataclass
class _Group:
    closer: str
    line: int
    function: str = ""
    labels: tuple[str, ...] = ()
    is_transposed: bool = False
    items: list["_Group | tuple[int, str]"] = dataclasses.field(default_factory=list)

    @property
    def groups(self) -> list["_Group"]:
        return [item for item in self.items if isinstance(item, _Group)]

    @property
    def tokens(self) -> list[tuple[int, str]]:
        return [item for item in self.items if not isinstance(item, _Group)]

    @property
    def is_row(self) -> bool:
        return not (self.function or self.groups or any(text == ";" for _, text in self.tokens))


def find_start(lines: list[str]) -> tuple[int, list[Row]] | None:
    """The line on which brackets start, if only titles and a header of a few numbers come first."""
    header: list[Row] = []
    for index, line in enumerate(lines):
        if _OPENING.match(line):
            return index, header
        words = [word for word in re.split(r"[\s,;]+", line) if word]
        if words and all(map(looks_numeric, words)):
            header.append(Row(index + 1, words))
            if sum(len(row.cells) for row in header) > _MOST_HEADER_NUMBERS:
                break
    return None


def _stray(line: int, text: str) -> Refusal:
    return Refusal(f"line {line}: {shorten(text)} stands outside the rows", "remove it")


def _parse_groups(lines: list[str], start: int) -> _Group:
    stack, carried = [_Group("", start + 1)], ""
    labels: list[tuple[int, str]] = []
    for number, line in enumerate([*lines[start:], ""], start + 1):
        line, carried = (carried + line).rstrip(), ""
        if line.endswith("\\"):  # Magma breaks long numbers this way
            carried = line[:-1]
            continue
        if _SAGE_FILLER.fullmatch(line):
            continue
        if len(stack) == 1 and (opening := _OPENING.match(line)):
            labels += [(number, opening["variable"])] if opening["variable"] else []
            line = line[opening.end() :]
        elif len(stack) == 1 and line.lstrip()[:1].isalpha():
            labels.append((number, line.strip()))
            continue
        is_continued = line.endswith(" ...")
        line = line.removesuffix(" ...").replace("\\[", "[")
        line = re.sub(r"(?<=[0-9.]) E(?=-?[0-9])", "E", line)  # PARI's "1.0 E-5"
        for token in _TOKEN.findall(line):
            items = stack[-1].items
            if token[-1] in _CLOSER:
                names = tuple(text for _, text in labels)
                stack.append(_Group(_CLOSER[token[-1]], number, token[:-1], names))
                items.append(stack[-1])
                labels = []
                if len(stack) > MAX_NESTING + 1:
                    raise Refusal(f"line {number}: brackets nest past the limit of {MAX_NESTING}")
            elif token == "~" and items and isinstance(items[-1], _Group):
                items[-1].is_transposed = True
            elif token not in _CLOSER.values():
                items.append((number, token))
            elif stack.pop().closer != token:
                raise Refusal(f"line {number}: {token} closes no bracket", "check the brackets")
        if not is_continued and not line.endswith(","):
            stack[-1].items.append((number, "\n"))
    if len(stack) > 1:
        raise Refusal(
            f"line {stack[-1].line}: a bracket is never closed", "the file may be cut short"
        )
    if labels:
        raise _stray(*labels[0])
    return stack[0]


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
    divider = ";" if not group.is_row else "\n" if is_alone else None
    rows: list[Row] = []
    tokens: list[str] = []
    line = group.line
    for number, token in [*group.tokens, (0, divider)]:
        if token == divider:
            rows += [_row(line, tokens)] if tokens or not is_alone else []
            tokens = []
        elif token is not None and token != "\n":
            line = line if tokens else number
            tokens.append(token)
    if group.is_transposed and divider == ";" and len({len(row.cells) for row in rows}) == 1:
        return [Row(line, list(cells)) for cells in zip(*(row.cells for row in rows), strict=True)]
    return rows


def _is_wrapper(call: _Group) -> bool:
    """Whether an unknown function only wraps literal entries, as each library's own type does."""
    words = _WORD.findall(call.function.rpartition(".")[2])
    return (
        not any(map(_OPERATION.fullmatch, words))
        and all(_IDLE_ARGUMENT.fullmatch(text) for _, text in call.tokens)
        and not any(group.function for group in call.groups[-1:])
    )


def _constructed(call: _Group) -> Block:
    """A constructor takes a ring, which is ignored, then up to two sizes, then the entries."""
    place, name = f"line {call.line}", call.function
    is_known = _CONSTRUCTOR.fullmatch(name) is not None
    if not (is_known or _is_wrapper(call)):
        raise Refusal(f"{place}: the function {name} is not evaluated", "write out its result")
    rings = [group for group in call.groups[:-1] if group.function and not group.groups]
    if any(_MODULAR_RING.fullmatch(ring.function) and ring.tokens for ring in rings):
        raise Refusal(
            f"{place}: a matrix modulo q is not a basis",
            "build its lattice with qary_lattice in the library",
        )
    words = [text for _, text in call.tokens if not _IDLE_ARGUMENT.fullmatch(text)]
    sizes = sizes_in(Row(call.line, words))
    blocks = _blocks(call.groups[len(rings) :], is_alone=not sizes)
    if len(blocks) != 1 or len(sizes) != len(words):
        raise Refusal(f"{place}: {name} has arguments besides a ring, a size and the entries")
    if not is_known:  # its name settles nothing: GramMatrix(B) may be given a basis
        return blocks[0]
    rows, is_symmetric = blocks[0].rows, bool(re.search("symmetric|gram", name, re.I))
    count = sum(len(row.cells) for row in rows)
    if len(sizes) == 1 and not is_symmetric and count != sizes[0] ** 2:
        if len(rows) == 1 and "lattice" not in name.lower():
            raise Refusal(
                f"{place}: a single size is ambiguous, as Sage's rows or Magma's columns",
                "give both sizes",
            )
        sizes = [len(rows), len(rows[0].cells)] if rows[1:] else [count // (sizes[0] or 1), *sizes]
    if sizes or (is_symmetric and len(rows) == 1):
        rows = folded(rows, sizes, is_symmetric, call.line)
    return Block(rows, (name, *blocks[0].labels))


def _inner_blocks(group: _Group, is_alone: bool) -> list[Block]:
    for line, text in group.tokens:
        if text not in (",", ";", "\n"):
            raise _stray(line, text)
    return _blocks(group.groups, is_alone)


def _blocks(groups: list[_Group], is_alone: bool) -> list[Block]:
    """Rows that follow each other make one matrix, and any other group holds its own."""
    runs: list[list[_Group]] = []
    for group in groups:
        if runs and runs[-1][-1].is_row and group.is_row and not group.labels:
            runs[-1].append(group)
        else:
            runs.append([group])
    blocks = []
    for run in runs:
        if run[0].function:
            found = [_constructed(run[0])]
        elif run[0].groups:
            found = _inner_blocks(run[0], is_alone=False)
        else:
            is_lone = is_alone and len(run) == 1
            found = [Block([row for group in run for row in _flat_rows(group, is_lone)])]
        blocks += [block._replace(labels=run[0].labels + block.labels) for block in found]
    return blocks


def bracket_blocks(lines: list[str], start: int) -> list[Block]:
    return _inner_blocks(_parse_groups(lines, start), is_alone=True)
