"""What the matrices of a text are: a basis, a Gram matrix, a target, or something else."""

import re
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxlgs.core.errors import Refusal, Remedy
from jaxlgs.files import brackets, shapes, tables, text
from jaxlgs.files.numbers import Row, join_complex, parse_rows
from jaxlgs.files.shapes import Block
from jaxlgs.lattices.exact import exact_array

_MATRIX = r"(?:[ _]?mat(?:rix)?)?"
_ROLES = {
    "gram": rf"gram{_MATRIX}|latticewithgram|symmetricmatrix|integrallattice",
    "form": rf"inner[ _]?product{_MATRIX}",  # of the space, so the Gram matrix of its unit vectors
    "basis": rf"(?:\w+ )?basis{_MATRIX}",
    "target": r"(?:target|cent(?:er|re))(?: vector| point)?|[tc]",
}
_MENTIONS_GRAM = re.compile(
    r"(?<![a-z])(?:gram(?!\W*schmidt|m(?:ar|atic|e))|inner.product|quadratic.form)", re.I
)
_MODULUS = re.compile(r"\b(?:(?:q|modulus)\s*[:=]|LWE\b)", re.I)
_DENOMINATOR = re.compile(r"[a-z ]*denominator\s*[:=]", re.I)
_KEYWORD = re.compile(r"\s*%([A-Z][A-Z_]+)\s*")
_WHICH_LAYOUT = Remedy("pass layout='gram' or layout='rows'", "pass --layout gram or --layout rows")


class Contents(NamedTuple):
    entries: np.ndarray  # complex, or a result of `exact_array`
    name: str | None = None  # what the file calls it
    target: np.ndarray | None = None


def several_lattices(count: int, where: str = "") -> Refusal:
    return Refusal(f"this seems to hold several lattices ({count}{where})", "keep one to a file")


def lwe_instance() -> Refusal:
    return Refusal(
        "this seems to hold an LWE instance (a matrix and a vector modulo q), not a basis",
        "build its lattice with qary_lattice in the library, and use the vector as the centre",
    )


def _role(block: Block) -> str | None:
    """What the nearest label that is a name, rather than a sentence, calls the block."""
    for label in reversed(block.labels):
        words = " ".join(re.findall(r"\w+", label))
        for role, name in _ROLES.items():
            if re.fullmatch(rf"(?:the )?(?:{name})(?: of (?:the )?\w+(?: lattice)?)?", words, re.I):
                return None if role == "target" and not _is_vector(block) else role
    return None


def _catalogue_blocks(raw: list[str], lines: list[str], decimal: str | None) -> list[Block]:
    """The matrices among sections that each start with a %KEYWORD, if a size follows theirs."""
    starts = [index for index, line in enumerate(raw) if _KEYWORD.fullmatch(line)]
    blocks = []
    for start, end in zip(starts, [*starts[1:], len(raw)], strict=False):
        rows = [Row(i + 1, lines[i].split()) for i in range(start, end) if lines[i].strip()]
        block = Block(rows[1:], (raw[start],))
        if not rows or (role := _role(block)) not in ("gram", "basis"):
            continue
        sizes = shapes.sizes_in(rows[0])
        if len(sizes) != 2 or [len(row.cells) for row in rows] == [2, 2]:
            return []
        rows = shapes.folded(rows[1:], sizes, role == "gram", start + 1)
        blocks.append(Block(rows, block.labels, decimal or tables.decimal_mark(rows, None)))
    return blocks


def _blocks(source: str, decimal: str | None, is_lattice: bool) -> tuple[list[Block], list[Row]]:
    """The matrices, and the lines of numbers above their brackets."""
    raw = text.split_lines(source)
    lines, header = [join_complex(line) for line in text.clean_lines(raw)], list[Row]()
    if is_lattice and (blocks := _catalogue_blocks(raw, lines, decimal)):
        return blocks, header
    for number, line in enumerate(lines, 1):
        if _DENOMINATOR.match(line):
            raise Refusal(f"line {number}: a denominator stands apart", "write fractions")
    if (opening := brackets.find_start(lines)) is not None:
        start, header = opening
        blocks = brackets.bracket_blocks(lines, start)
    else:
        blocks = tables.table_blocks(lines, decimal)
    if not blocks or not all(any(row.cells for row in block.rows) for block in blocks):
        raise Refusal("no numbers were found", "the file is empty or not a matrix")
    above = raw[: opening[0] if opening else blocks[0].rows[0].line - 1]
    return [blocks[0]._replace(labels=(*above, *blocks[0].labels)), *blocks[1:]], header


def _entries(block: Block, is_gram: bool = False, may_have_size: bool = False) -> np.ndarray:
    rows = shapes.without_size_line(block.rows, is_gram) if may_have_size else block.rows
    values = parse_rows(rows, block.decimal)
    if any(isinstance(value, complex) for row in values for value in row):
        if any(isinstance(value, int) and abs(value) > 2**53 for row in values for value in row):
            raise Refusal("an integer is too large for a complex matrix, which holds floats")
        return np.array(values, complex)
    return exact_array(values, "the matrix")


def _is_vector(block: Block) -> bool:
    return len(block.rows) == 1 or all(len(row.cells) == 1 for row in block.rows)


def _has_modulus(source: str, header: list[Row]) -> bool:
    return len(header) > 1 or _MODULUS.search(source) is not None


def _split_target(blocks: list[Block], has_modulus: bool) -> tuple[list[Block], np.ndarray | None]:
    if len(blocks) != 2 or not any(map(_is_vector, blocks)):
        if has_modulus and len(blocks) > 1 and any(map(_is_vector, blocks)):
            raise lwe_instance()
        return blocks, None
    matrix, vector = blocks
    if _role(vector) == "target":
        return [matrix], _entries(vector).ravel()
    if _role(vector) is not None:
        return blocks, None
    names = {label.strip() for block in blocks for label in block.labels}
    is_tall = len(matrix.rows) == len(vector.rows[0].cells) > len(matrix.rows[0].cells)
    if has_modulus or is_tall or names >= {"A", "b"}:
        raise lwe_instance()
    if not _is_vector(vector) or (vector.labels and _is_vector(matrix)):
        raise Refusal(
            f"line {vector.rows[0].line}: a single vector stands before more numbers",
            "put the basis in one pair of brackets, and any target after it",
        )
    if any(not re.fullmatch("vector|.*array", label, re.I) for label in vector.labels):
        raise Refusal(
            f"line {vector.rows[0].line}: it is unclear what the vector after the basis is",
            "call it target, or remove it",
        )
    return [matrix], _entries(vector).ravel()


def _basis_or_gram(basis: Block, other: Block, layout: str | None) -> Contents:
    """A basis is printed with the inner product of its space, or with its own Gram matrix."""
    rows, square = _entries(basis), _entries(other, True, True)
    if np.iscomplexobj(rows) or np.iscomplexobj(square):
        raise Refusal("a complex basis stands beside a second matrix", "keep one to a file")
    exact, exact_square = (np.frompyfunc(Fraction, 1, 1)(each) for each in (rows, square))
    if _role(other) == "form":
        if square.shape != (rows.shape[1],) * 2:
            raise Refusal("the inner product matrix does not fit the basis", "check both sizes")
        if np.array_equal(square, np.eye(len(square))):
            return Contents(rows, "rows")
        return Contents(exact_array(exact @ exact_square @ exact.T, "the Gram matrix"), "gram")
    if layout is None and not np.array_equal(exact @ exact.T, exact_square):
        raise Refusal("the basis does not give exactly the Gram matrix beside it", _WHICH_LAYOUT)
    return Contents(square, "gram") if layout == "gram" else Contents(rows)


def _require_one(blocks: list[Block]) -> None:
    if len(blocks) > 1:
        lines = ", ".join(str(block.rows[0].line) for block in blocks[:4])
        raise several_lattices(len(blocks), f" matrices, from lines {lines}")


def _require_header_fits(header: list[Row], entries: np.ndarray) -> None:
    """Challenges start with the dimension. Other numbers could be a row that lost its brackets."""
    if header and (
        header[0].cells[0] not in map(str, entries.shape)
        or (len(entries) < entries.shape[1] and len(header[-1].cells) == entries.shape[1])
    ):
        raise Refusal(
            f"line {header[0].line}: the numbers above the brackets do not give the dimension",
            "remove them, or put them in brackets if they are a row",
        )


def lattice_contents(source: str, layout: str | None, decimal: str | None) -> Contents:
    blocks, header = _blocks(source, decimal, is_lattice=True)
    blocks, target = _split_target(blocks, _has_modulus(source, header))
    roles = [_role(block) for block in blocks]
    if len(blocks) == 2 and set(roles) in ({"basis", "gram"}, {"basis", "form"}):
        basis = roles.index("basis")
        return _basis_or_gram(blocks[basis], blocks[1 - basis], layout)
    _require_one(blocks)
    is_gram = roles[0] in ("gram", "form")
    entries = _entries(blocks[0], is_gram or layout == "gram", may_have_size=True)
    _require_header_fits(header, entries)
    height, width = entries.shape
    if layout is None and height > width > 1 and height % width == 0 and entries.any(axis=1).all():
        raise Refusal(
            f"more vectors ({height}) than coordinates ({width}) are linearly dependent, so this "
            f"may hold several lattices ({height // width})",
            "keep one to a file",
            "check whether the vectors are the rows or the columns",
            Remedy("pass exact vectors to Lattice.from_generators"),
        )
    is_open = layout is None and roles[0] is None and np.array_equal(entries, entries.T)
    if is_open and _MENTIONS_GRAM.search(source):
        raise Refusal(
            "the text speaks of a Gram matrix, so this symmetric matrix is ambiguous", _WHICH_LAYOUT
        )
    return Contents(entries, "gram" if is_gram else None, target)


def center_contents(source: str, decimal: str | None) -> Contents:
    """The target that follows a basis, or else the only matrix."""
    blocks, header = _blocks(source, decimal, is_lattice=False)
    blocks, target = _split_target(blocks, _has_modulus(source, header))
    _require_one(blocks)
    if header and target is None:
        raise Refusal(f"line {header[0].line}: numbers stand outside the brackets", "remove them")
    return Contents(_entries(blocks[0]) if target is None else target)
