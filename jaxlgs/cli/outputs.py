"""Writing results: whole or not at all, and exactly where the lattice is integral."""

import contextlib
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np

from jaxlgs.cli.inputs import Loaded
from jaxlgs.core.errors import Refusal
from jaxlgs.lattices.exact import ExactMatrix, narrowest_integers
from jaxlgs.lattices.lattice import host_data

TABLE_SUFFIXES = (".npy", ".csv")


def checked_destination(
    name: str | None, suffixes: Sequence[str], inputs: Iterable[str] = ()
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


def beside(path: Path, suffix: str) -> Path:
    return path.with_name(path.name + suffix)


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


def rows_for(
    loaded: Loaded, anchor: np.ndarray, steps: np.ndarray, as_coefficients: bool
) -> np.ndarray:
    """The coefficients in the given basis, or the points, of `anchor + steps`."""
    if as_coefficients:
        return narrowest_integers(loaded.given_coefficients(anchor + steps.astype(object)))
    host = host_data(loaded.lattice)
    is_integral = host.exact.denominator == 1 and host.exact.scale == 1
    largest = (int(np.abs(anchor).max()) + int(np.abs(steps).max())) * len(host.basis.T)
    if largest < 2**53 / max(np.abs(host.basis).max(), 1):
        points = (anchor.astype(float) + steps) @ host.basis.T
        return points.astype(np.int64) if is_integral else points + 0.0
    exact: ExactMatrix = host.exact.times((anchor + steps.astype(object)).T)
    return narrowest_integers(exact.numerators.T) if is_integral else exact.to_float().T


def require_storable(rows: np.ndarray, path: Path | None) -> None:
    if path is not None and path.suffix.lower() == ".npy" and rows.dtype == object:
        raise Refusal("these integers exceed the 64 bits of .npy", "write .csv, which is exact")


def as_text(rows: np.ndarray, separator: str) -> str:
    return "".join(separator.join(map(repr, row)) + "\n" for row in rows.tolist())


def write_table(path: Path, chunks: Iterable[np.ndarray], num_rows: int) -> None:
    with atomic_writer(path) as file:
        for rows in chunks:
            require_storable(rows, path)
            if path.suffix.lower() == ".csv":
                file.write(as_text(rows, ",").encode())
                continue
            if file.tell() == 0:
                header = {
                    "descr": rows.dtype.str,
                    "fortran_order": False,
                    "shape": (num_rows, rows.shape[1]),
                }
                np.lib.format.write_array_header_1_0(file, header)
            file.write(rows.tobytes())


def show(label: str, text: str) -> None:
    print(f"{label:<12}{text}")


def warn(text: str) -> None:
    print(f"jaxlgs: warning: {text}", file=sys.stderr)
