"""Windows refuses to delete or replace a file that is open or mapped. Linux lists such files."""

import contextlib
import os
from pathlib import Path

import numpy as np
import pytest

from jaxlgs.cli import sample

pytestmark = pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux's /proc")
SAMPLE = "sample Z2 --sigma 1 --samples 1000"


def is_in_use(path):
    held = {line.split(maxsplit=5)[-1] for line in Path("/proc/self/maps").read_text().splitlines()}
    for descriptor in Path("/proc/self/fd").iterdir():
        with contextlib.suppress(OSError):
            held.add(os.readlink(descriptor))
    return os.path.realpath(path) in held


@pytest.fixture
def removals(monkeypatch):
    """The name of each file that is deleted or replaced, and whether it was in use."""
    seen = []

    def watched(function):
        def call(*paths, dir_fd=None):
            folder = "" if dir_fd is None else f"/proc/self/fd/{dir_fd}"
            seen.extend((Path(path).name, is_in_use(Path(folder, path))) for path in paths)
            return function(*paths) if dir_fd is None else function(*paths, dir_fd=dir_fd)

        return call

    for name in ("unlink", "remove", "replace", "rename"):
        monkeypatch.setattr(os, name, watched(getattr(os, name)))
    return seen


def test_the_watch_notices_open_and_mapped_files(tmp_path, removals):
    for name in "abc":
        (tmp_path / name).write_bytes(b"12345678")
    mapped = np.memmap(tmp_path / "a")
    with open(tmp_path / "b"):
        for name in "abc":
            (tmp_path / name).unlink()
    assert len(mapped) and removals == [("a", True), ("b", True), ("c", False)]


@pytest.mark.parametrize(
    ("options", "store"),
    [
        ("", "draws"),
        ("--output x.npy", "x.npy.partial"),
        pytest.param("--method mhk --output x.csv --plot", "x.csv.partial", marks=pytest.mark.slow),
    ],
)
def test_no_file_goes_while_it_is_in_use(command, removals, options, store):
    assert command(f"{SAMPLE} {options}").status == 0
    assert (store, False) in removals and not [name for name, in_use in removals if in_use]


def test_nor_when_the_run_is_interrupted(command, removals, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(sample, "_report", interrupt)
    assert command(SAMPLE).status == 130
    assert ("draws", False) in removals
