"""Starting the command line: what it imports, and the programs that it keeps."""

import os
import subprocess
import sys

import pytest

from jaxlgs.cli import cache
from jaxlgs.core.names import METHOD_NAMES
from jaxlgs.jobs.methods import METHODS


def test_help_needs_neither_jax_nor_numpy():
    command = [sys.executable, "-X", "importtime", "-m", "jaxlgs", "sample", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "jaxlgs.cli.main" in imported and not {"jax", "numpy"} & imported
    assert tuple(METHODS) == METHOD_NAMES


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="reads POSIX modes")
def test_the_cache_is_private_reused_and_mended(tmp_path):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}

    def draws(home=tmp_path):
        command = [sys.executable, "-m", "jaxlgs", "sample", "D4", "--sigma", "1", "--samples", "9"]
        own = environment | {"XDG_CACHE_HOME": str(home)}
        result = subprocess.run(command, capture_output=True, text=True, env=own, check=True)
        assert result.stderr == ""
        return result.stdout.partition("first draws")[2]

    first, (folder,) = draws(), (tmp_path / "jaxlgs").iterdir()
    (program,) = folder.glob("*sample*")
    written = program.stat().st_mtime_ns
    assert folder.stat().st_mode & 0o777 == folder.parent.stat().st_mode & 0o777 == 0o700
    assert draws() == first != "" and program.stat().st_mtime_ns == written
    program.write_bytes(program.read_bytes()[:100])
    assert draws() == first and (not program.exists() or program.stat().st_size > 100)
    (tmp_path / "file").touch()
    assert draws(tmp_path / "file") == first  # where no folder can be made


@pytest.mark.skipif(sys.platform == "win32", reason="reads POSIX modes")
def test_a_folder_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    own = cache._private_folder()
    monkeypatch.setattr(cache, "read_or_empty", lambda _: "flags : another processor")
    assert cache._private_folder() not in (None, own)
    (tmp_path / "jaxlgs").chmod(0o777)
    assert cache._private_folder() is None


def test_pruning_keeps_the_newest(tmp_path):
    for age in range(4):
        (tmp_path / str(age)).write_bytes(bytes(100))
        os.utime(tmp_path / str(age), (1000 - age,) * 2)
    cache.prune(tmp_path.iterdir(), 250)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0", "1"]
