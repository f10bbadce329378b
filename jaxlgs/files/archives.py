"""Arrays in binary files: NumPy's .npy and .npz, and MATLAB's .mat."""

import contextlib
import functools
import io
import math
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np
import scipy

from jaxlgs.core.errors import Refusal
from jaxlgs.files.writing import atomic_writer

UNNAMED = ""  # the one array of a .npy
_NPY_MAGIC, _ZIP_MAGICS = b"\x93NUMPY", (b"PK\x03\x04", b"PK\x05\x06")
_NOT_NUMBERS = {"char", "cell", "struct", "object", "function", "opaque", "unknown"}

Loaders = dict[str, Callable[[], np.ndarray]]


def require_size(size: int, limit: float) -> None:
    if size > limit:
        raise Refusal(
            f"the data exceed the limit of {int(limit) >> 20} MiB", "is this the right file?"
        )


def is_matlab(data: bytes) -> bool:
    return data.startswith(b"MATLAB ") and b"MAT-file" in data[:32]


def arrays_in(data: bytes, limit: float) -> Loaders | None:
    """A function to load each array by name, or None for a file of another kind."""
    if data.startswith(_NPY_MAGIC):
        return {UNNAMED: functools.partial(_npy_array, data, limit)}
    if data.startswith(_ZIP_MAGICS):
        return _npz_arrays(data, limit)
    if data.startswith(b"MATLAB 7.3 MAT-file"):
        raise Refusal("this .mat file is in the HDF5 format of -v7.3", "save it with '-v7'")
    return _mat_arrays(data, limit) if is_matlab(data) else None


@contextlib.contextmanager
def _refusing(*kinds: type[Exception]) -> Iterator[None]:
    kinds += zlib.error, EOFError, NotImplementedError, RuntimeError
    try:
        yield
    except Refusal:
        raise
    except kinds as error:
        raise Refusal(f"the archive is damaged ({error})", "save it again") from None


def _npy_array(data: bytes, limit: float) -> np.ndarray:
    stream, formats = io.BytesIO(data), np.lib.format
    is_first_version = formats.read_magic(stream) == (1, 0)
    shape, _, dtype = (
        formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
    )(stream)
    if dtype.hasobject:
        raise Refusal(
            "it holds pickled objects, which are never loaded", "save large integers as text"
        )
    require_size(math.prod(shape) * dtype.itemsize, limit)
    return np.load(io.BytesIO(data), allow_pickle=False)


def _npz_arrays(data: bytes, limit: float) -> Loaders:
    def load(member: zipfile.ZipInfo) -> np.ndarray:
        require_size(member.file_size, limit)
        with _refusing(zipfile.BadZipFile):
            return _npy_array(archive.read(member), limit)

    with _refusing(zipfile.BadZipFile):
        archive = zipfile.ZipFile(io.BytesIO(data))
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if not members:
        raise Refusal("this archive holds no NumPy array", "export a spreadsheet as CSV")
    return {member.filename[:-4]: functools.partial(load, member) for member in members}


def _mat_arrays(data: bytes, limit: float) -> Loaders:
    faults = scipy.io.matlab.MatReadError, OSError, ValueError, TypeError, IndexError

    def load(name: str, shape: tuple[int, ...]) -> np.ndarray:
        require_size(8 * math.prod(shape), limit)
        with _refusing(*faults):
            array = scipy.io.loadmat(io.BytesIO(data), variable_names=[name])[name]
        return array.toarray() if scipy.sparse.issparse(array) else array

    with _refusing(*faults):
        listed = scipy.io.whosmat(io.BytesIO(data))
    return {
        name: functools.partial(load, name, shape)
        for name, shape, kind in listed
        if kind not in _NOT_NUMBERS
    }


def write_arrays(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """By the path's suffix. A .npy takes the first array alone."""
    with atomic_writer(path) as file:
        if path.suffix.lower() == ".npy":
            np.save(file, next(iter(arrays.values())))
        elif path.suffix.lower() == ".npz":
            np.savez(file, **arrays)  # type: ignore[arg-type]
        else:
            scipy.io.savemat(file, dict(arrays))
