"""Reading a lattice or centres from a file of any supported format."""

import contextlib
import functools
import json
import os
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxlgs.core.errors import Refusal
from jaxlgs.core.names import LAYOUTS
from jaxlgs.files import brackets, contents, text
from jaxlgs.files.archives import UNNAMED, arrays_in, require_size
from jaxlgs.files.contents import Contents
from jaxlgs.files.numbers import parse_number
from jaxlgs.lattices.exact import exact_array
from jaxlgs.lattices.lattice import Lattice, embed_complex

Layout = Literal["rows", "columns", "gram"]

MAX_BYTES = 2**29
_JSON_OBJECT = re.compile(r'\s*\{\s*"')
_CENTER_NAMES = ("centers", "center", "centres", "centre")


class Basis(NamedTuple):
    entries: np.ndarray  # the vectors as columns, or their Gram matrix, from `exact_array`
    is_gram: bool
    target: np.ndarray | None


def _pick(arrays: Mapping[str, Any], names: tuple[str, ...]) -> str:
    found = [name for name in names if name in arrays] or list(arrays)
    if "basis" in names and not set(names) & set(arrays) and "channel" in arrays:
        found = ["channel"]
    if {"A", "b"} <= set(found):
        raise contents.lwe_instance()
    if not found:
        raise Refusal("no array of numbers was found", "is this the right file?")
    if len(found) != 1:
        raise Refusal(
            f"it is ambiguous which of {sorted(found)[:8]} to read",
            f"keep one array, or name exactly one of them {' or '.join(map(repr, names))}",
        )
    return found[0]


def _json_array(source: str, names: tuple[str, ...]) -> Contents:
    def refuse_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(dict(pairs)) < len(pairs):
            raise Refusal("a JSON key appears twice, which is ambiguous", "keep one")
        return dict(pairs)

    def numbers(value: Any, depth: int = 0) -> Any:
        if isinstance(value, list) and depth < 3:
            return [numbers(item, depth + 1) for item in value]
        return parse_number(value.strip() if isinstance(value, str) else json.dumps(value)[:40])

    try:
        document = json.loads(
            source, parse_int=str, parse_float=str, object_pairs_hook=refuse_repeats
        )
        arrays = {key: value for key, value in document.items() if isinstance(value, list)}
        name = _pick(arrays, names)
        return Contents(exact_array(numbers(arrays[name]), "the matrix"), name)
    except RecursionError:
        raise Refusal(f"brackets nest past the limit of {brackets.MAX_NESTING}") from None
    except json.JSONDecodeError as error:
        raise Refusal(f"line {error.lineno}: invalid JSON ({error.msg})", "correct it") from None


def _text_contents(
    source: str, names: tuple[str, ...], parse: Callable[[str], Contents]
) -> Contents:
    if _JSON_OBJECT.match(source):
        # Valid JSON goes as it is, since its strings may hold curly quotes and comment marks.
        with contextlib.suppress(Refusal):
            return _json_array(source, names)
    source = source.translate(text.PLAIN_TYPOGRAPHY)
    if _JSON_OBJECT.match(source):
        return _json_array(source, names)
    if '"' in source:
        cleaned = "\n".join(text.clean_lines(text.split_lines(source)))
        if _JSON_OBJECT.match(cleaned):
            return _json_array(cleaned, names)
    return parse(source)


def _contents(data: bytes, names: tuple[str, ...], parse: Callable[[str], Contents]) -> Contents:
    if (arrays := arrays_in(data, MAX_BYTES)) is not None:
        name = _pick(arrays, names)
        array = arrays[name]()
        entries = array if np.iscomplexobj(array) else exact_array(array, "the array")
        return Contents(entries, None if name == UNNAMED else name)
    source, is_guessed = text.decode(data)
    try:
        return _text_contents(source, names, parse)
    except Refusal as error:
        if is_guessed and (_JSON_OBJECT.match(source) or "not a number" in error.cause):
            cause = f"{error.cause}, and the file is in a legacy encoding, not UTF-8"
            raise Refusal(cause, "save it as UTF-8", *error.remedies) from None
        raise


@contextlib.contextmanager
def _bytes_of(path: str | os.PathLike[str], decimal: str | None) -> Iterator[bytes]:
    """Lends a file's bytes, and puts its name on any refusal of them."""
    if decimal not in (None, ".", ","):
        raise Refusal(f"decimal must be '.' or ',', not {decimal!r}")
    try:
        with open(path, "rb") as file:
            require_size(os.fstat(file.fileno()).st_size, MAX_BYTES)
            data = file.read(MAX_BYTES + 1)
        require_size(len(data), MAX_BYTES)
        yield data
    except Refusal as error:
        raise error.within(os.fspath(path)) from None
    except ValueError as error:
        raise Refusal(f"{os.fspath(path)}: {error}") from None


def _filled(entries: np.ndarray) -> np.ndarray:
    if not entries.size:
        raise Refusal("no numbers were found", "the file is empty or not a matrix")
    return entries


def _embedded(columns: np.ndarray) -> np.ndarray:
    """As `Lattice.from_complex` has it, which also suits a Hermitian Gram matrix."""
    real, imaginary = columns.real, columns.imag
    return exact_array(np.block([[real, 0 - imaginary], [imaginary, real]]), "the matrix")


def _basis(found: Contents, layout: Layout | None) -> Basis:
    entries, name, target = np.atleast_2d(_filled(found.entries)), found.name, found.target
    if name in LAYOUTS and layout not in (None, name):
        raise Refusal(f"the file calls its matrix {name!r}, not {layout!r}", "omit the layout")
    if entries.ndim == 3 and len(entries) > 1:
        raise contents.several_lattices(len(entries), " matrices")
    entries = entries[0] if entries.ndim == 3 else entries
    is_complex = np.iscomplexobj(entries) or (target is not None and np.iscomplexobj(target))
    usual = "columns" if is_complex and name == "channel" else "rows"
    chosen = name if name in LAYOUTS else layout or usual
    if is_complex and entries.ndim == 2:
        entries = _embedded(entries.T).T if chosen == "rows" else _embedded(entries)
        target = None if target is None else _as_centers(target.astype(complex))
    if chosen == "gram":
        if target is not None:
            raise Refusal("a Gram matrix gives the target after it no coordinates", "remove it")
        return Basis(entries, True, None)
    columns = entries.T if chosen == "rows" else entries
    if columns.ndim == 2 and (is_vector := (columns != 0).any(axis=0)).any():
        columns = columns[:, is_vector]  # reducing dependent vectors leaves zero ones behind
    if target is not None and len(target) != len(columns):
        raise Refusal(
            f"the target has {len(target)} entries and the basis vectors have {len(columns)}",
            "correct the target, or the layout",
        )
    return Basis(columns, False, target)


def read_basis(path: str | os.PathLike[str], layout: Layout | None, decimal: str | None) -> Basis:
    if layout not in (None, *LAYOUTS):
        raise Refusal(f"layout must be one of {LAYOUTS}, not {layout!r}")
    parse = functools.partial(contents.lattice_contents, layout=layout, decimal=decimal)
    with _bytes_of(path, decimal) as data:
        return _basis(_contents(data, (*LAYOUTS, "basis"), parse), layout)


def read_lattice(
    path: str | os.PathLike[str],
    reduce: bool = False,
    *,
    layout: Layout | None = None,
    decimal: str | None = None,
) -> Lattice:
    """The lattice in a file, whose format is recognised from its content.

    The file's rows are the basis vectors unless `layout` is "columns" or "gram", or the file
    calls its matrix so. `decimal` ("." or ",") settles an ambiguous table. Entries are
    read exactly, a complex matrix is embedded as by `Lattice.from_complex`, and a basis that
    floats cannot hold needs `reduce=True`.

    >>> _ = (tmp_path / "basis.txt").write_text("[[2 0]\\n [1 1/2]]")
    >>> lgs.read_lattice(tmp_path / "basis.txt").basis.T.tolist()
    [[2.0, 0.0], [1.0, 0.5]]
    """
    entries, is_gram, _ = read_basis(path, layout, decimal)
    return (Lattice.from_gram if is_gram else Lattice.from_columns)(entries, reduce)


def read_centers(path: str | os.PathLike[str], *, decimal: str | None = None) -> np.ndarray:
    """The centres in a file: shape (m,) for a single row or column, and (N, m) otherwise.

    Of a basis followed by its target, this is the target.
    The array is float64, or holds Python integers and fractions where floats would round.
    """
    parse = functools.partial(contents.center_contents, decimal=decimal)
    with _bytes_of(path, decimal) as data:
        return _as_centers(_contents(data, _CENTER_NAMES, parse).entries)


def parse_centers(source: str) -> np.ndarray:
    parse = functools.partial(contents.center_contents, decimal=None)
    return _as_centers(_text_contents(source, (), parse).entries)


def _as_centers(entries: np.ndarray) -> np.ndarray:
    entries = _filled(entries)
    entries = entries.ravel() if entries.ndim < 2 or 1 in entries.shape else entries
    return (
        exact_array(embed_complex(entries), "the centre") if np.iscomplexobj(entries) else entries
    )
