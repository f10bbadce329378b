"""Writing results: whole or not at all."""

import contextlib
import csv
import io
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np

from jaxlgs.core.errors import Refusal


def checked_destination(
    name: str | None, suffixes: Sequence[str], inputs: Sequence[str]
) -> Path | None:
    """Finds what would stop the write before any work is done."""
    if name is None:
        return None
    path = Path(name)
    if path.suffix.lower() not in suffixes:
        raise Refusal(f"cannot write {name}: the name must end in {' or '.join(suffixes)}")
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise Refusal(f"cannot write {name}: name a file in a folder that exists and is writable")
    if path.exists() and any(os.path.exists(source) and path.samefile(source) for source in inputs):
        raise Refusal(f"{name} is also an input", "write to another name")
    return path


@contextlib.contextmanager
def atomic_writer(path: Path) -> Iterator[IO[bytes]]:
    temporary = path.with_name(f".{path.name}.tmp")
    try:
        with open(temporary, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def require_storable(rows: np.ndarray, path: Path | None) -> None:
    if path is not None and path.suffix.lower() == ".npy" and rows.dtype == object:
        raise Refusal("these integers exceed the 64 bits of .npy", "write .csv, which is exact")


def as_text(rows: np.ndarray, separator: str) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows(rows.tolist())
    return text.getvalue()


def write_table(path: Path, chunks: Iterable[np.ndarray], num_rows: int) -> None:
    with atomic_writer(path) as file:
        for rows in chunks:
            require_storable(rows, path)
            if path.suffix.lower() == ".csv":
                file.write(as_text(rows, ",").encode())
                continue
            if file.tell() == 0:
                header = np.lib.format.header_data_from_array_1_0(np.ascontiguousarray(rows))
                header["shape"] = num_rows, rows.shape[1]
                np.lib.format.write_array_header_1_0(file, header)
            file.write(rows.tobytes())
