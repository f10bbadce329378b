"""Reading a lattice or centres from a file of any supported format."""

import io
import json
import math
import os
import re
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxlgs.core.errors import Refusal
from jaxlgs.files import brackets, tables, text
from jaxlgs.files.numbers import parse_number, parse_rows
from jaxlgs.lattices.exact import exact_array
from jaxlgs.lattices.lattice import Lattice

Layout = Literal["rows", "columns", "gram"]
LAYOUTS = ("rows", "columns", "gram")

MAX_BYTES = 2**29
_NPY_MAGIC, _ZIP_MAGICS = b"\x93NUMPY", (b"PK\x03\x04", b"PK\x05\x06")
_JSON_OBJECT = re.compile(r'\s*\{\s*"')
_CENTER_NAMES = ("centers", "center", "centres", "centre")


class Matrix(NamedTuple):
    entries: np.ndarray  # a result of `exact_array`
    name: str | None  # its key in an .npz or JSON file


def _require_size(size: int) -> None:
    if size > MAX_BYTES:
        raise Refusal(
            f"the data exceed the limit of {MAX_BYTES >> 20} MiB", "is this the right file?"
        )


def _pick(arrays: Mapping[str, Any], names: tuple[str, ...]) -> str:
    found = [name for name in names if name in arrays] or list(arrays)
    if len(found) != 1:
        raise Refusal(
            f"it is ambiguous which of {sorted(found)[:8]} to read",
            f"keep one array, or name exactly one of them {' or '.join(map(repr, names))}",
        )
    return found[0]


def _npy_array(data: bytes) -> np.ndarray:
    stream = io.BytesIO(data)
    is_first_version = np.lib.format.read_magic(stream) == (1, 0)
    formats = np.lib.format
    shape, _, dtype = (
        formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
    )(stream)
    if dtype.hasobject:
        raise Refusal(
            "it holds pickled objects, which are never loaded", "save large integers as text"
        )
    _require_size(math.prod(shape) * dtype.itemsize)
    return exact_array(np.load(io.BytesIO(data), allow_pickle=False), "the array")


def _npz_array(data: bytes, names: tuple[str, ...]) -> Matrix:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = {
                m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")
            }
            if not members:
                raise Refusal("this archive holds no NumPy array", "export a spreadsheet as CSV")
            name = _pick(members, names)
            _require_size(members[name].file_size)
            return Matrix(_npy_array(archive.read(members[name])), name)
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        raise Refusal(f"the archive is damaged ({error})", "save it again") from None


def _json_array(source: str, names: tuple[str, ...]) -> tuple[Any, str]:
    def refuse_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(dict(pairs)) < len(pairs):
            raise Refusal("a JSON key appears twice, which is ambiguous", "keep one")
        return dict(pairs)

    def numbers(value: Any, depth: int = 0) -> Any:
        if isinstance(value, list) and depth < 2:
            return [numbers(item, depth + 1) for item in value]
        return parse_number(value.strip() if isinstance(value, str) else json.dumps(value)[:40])

    try:
        document = json.loads(
            source, parse_int=str, parse_float=str, object_pairs_hook=refuse_repeats
        )
        arrays = {key: value for key, value in document.items() if isinstance(value, list)}
        name = _pick(arrays, names)
        return numbers(arrays[name]), name
    except RecursionError:
        raise Refusal(f"brackets nest past the limit of {brackets.MAX_NESTING}") from None
    except json.JSONDecodeError as error:
        raise Refusal(f"line {error.lineno}: invalid JSON ({error.msg})", "correct it") from None


def parse_text(source: str, names: tuple[str, ...] = (), decimal: str | None = None) -> Matrix:
    source, name = source.translate(text.PLAIN_TYPOGRAPHY), None
    # Plain JSON goes uncleaned, since its strings may hold what looks like a comment.
    lines = [source] if _JSON_OBJECT.match(source) else text.clean_lines(source)
    if _JSON_OBJECT.match(cleaned := "\n".join(lines)):
        values, name = _json_array(cleaned, names)
    elif (start := brackets.find_start(lines)) is not None:
        values = parse_rows(brackets.bracket_rows(lines, start))
    else:
        values = tables.table_values(lines, decimal)
    entries = exact_array(values, "the matrix")
    if not entries.size:
        raise Refusal("no numbers were found", "the file is empty or not a matrix")
    return Matrix(entries, name)


def _read(path: str | os.PathLike[str], names: tuple[str, ...], decimal: str | None) -> Matrix:
    if decimal not in (None, ".", ","):
        raise Refusal(f"decimal must be '.' or ',', not {decimal!r}")
    try:
        with open(path, "rb") as file:
            _require_size(os.fstat(file.fileno()).st_size)
            data = file.read(MAX_BYTES + 1)
        _require_size(len(data))
        if data.startswith(_NPY_MAGIC):
            return Matrix(_npy_array(data), None)
        if data.startswith(_ZIP_MAGICS):
            return _npz_array(data, names)
        return parse_text(text.decode(data), names, decimal)
    except Refusal as error:
        raise error.within(os.fspath(path)) from None
    except ValueError as error:
        raise Refusal(f"{os.fspath(path)}: {error}") from None


def read_basis(
    path: str | os.PathLike[str], layout: Layout | None, decimal: str | None
) -> tuple[np.ndarray, bool]:
    """The basis as columns, or the Gram matrix, and whether it is the latter."""
    if layout not in (None, *LAYOUTS):
        raise Refusal(f"layout must be one of {LAYOUTS}, not {layout!r}")
    entries, name = _read(path, (*LAYOUTS, "basis"), decimal)
    if name in LAYOUTS and layout not in (None, name):
        raise Refusal(
            f"{os.fspath(path)} calls its matrix {name!r}, not {layout!r}", "omit the layout"
        )
    chosen = name if name in LAYOUTS else layout or "rows"
    entries = entries[None] if entries.ndim == 1 else entries
    return entries.T if chosen == "rows" else entries, chosen == "gram"


def read_lattice(
    path: str | os.PathLike[str],
    reduce: bool = False,
    *,
    layout: Layout | None = None,
    decimal: str | None = None,
) -> Lattice:
    """The lattice in a file, whose format is recognised from its content.

    The file's rows are the basis vectors unless `layout` is "columns" or "gram", or an .npz or
    JSON file names its array so. `decimal` ("." or ",") settles an ambiguous table. Entries are
    read exactly, and a basis that floats cannot hold needs `reduce=True`.

    >>> _ = (tmp_path / "basis.txt").write_text("[[2 0]\\n [1 1/2]]")
    >>> lgs.read_lattice(tmp_path / "basis.txt").basis.T.tolist()
    [[2.0, 0.0], [1.0, 0.5]]
    """
    entries, is_gram = read_basis(path, layout, decimal)
    return (Lattice.from_gram if is_gram else Lattice.from_columns)(entries, reduce)


def read_centers(path: str | os.PathLike[str], *, decimal: str | None = None) -> np.ndarray:
    """The centres in a file: shape (m,) for a single row or column, and (N, m) otherwise.

    The array is float64, or holds Python integers and fractions where floats would round.
    """
    return as_centers(_read(path, _CENTER_NAMES, decimal).entries)


def as_centers(entries: np.ndarray) -> np.ndarray:
    return entries.ravel() if entries.ndim < 2 or 1 in entries.shape else entries
