import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cases
import oracles
from jaxlgs.jobs import chunks
from jaxlgs.jobs.checkpoint import Checkpoint

CASE = cases.NARROW["off-centre"]
STORED = Path(__file__).parents[1] / "checkpoints"
SAMPLE = "sample basis.txt --sigma 0.4 --center 0.7,-3.3,5.4 --samples 2000 --coefficients"
METHODS = {
    "exact": "--method exact",
    "mhk": "--method mhk --chains 100 --thin 40",
    "smk": "--method smk --chains 100 --thin 200 --burn-in 9000",
    "particle": "--method particle --particles 4 --chains 100 --thin 20",
}
SMALL_CHUNKS = {"_KEPT_VALUES": 1200, "_OPERATIONS": 2**20}

# Dies with a chunk's rows on disk and the checkpoint not yet moved past them.
KILLED_RUN = f"""
import os, signal, sys
from jaxlgs.cli import main
from jaxlgs.jobs import checkpoint, chunks
vars(chunks).update({SMALL_CHUNKS})
save = checkpoint.Checkpoint.save
def save_or_die(self, path):
    if self.num_rows > 1000:
        os.kill(os.getpid(), signal.SIGKILL)
    save(self, path)
checkpoint.Checkpoint.save = save_or_die
main.main(sys.argv[1:])
"""


@pytest.fixture(autouse=True)
def small_chunks(tmp_path, monkeypatch):
    (tmp_path / "basis.txt").write_text(str(CASE.rows))
    for name, value in SMALL_CHUNKS.items():
        monkeypatch.setattr(chunks, name, value)


@pytest.fixture
def interrupted(command, monkeypatch):
    def run(line, num_chunks):
        def save_or_stop(self, path, save=Checkpoint.save):
            if self.num_chunks > num_chunks:
                raise KeyboardInterrupt
            save(self, path)

        with monkeypatch.context() as patch:
            patch.setattr(Checkpoint, "save", save_or_stop)
            result = command(line)
        assert result.status == 130 and "again to resume" in result.err

    return run


def assert_resumes_to_the_unbroken_output(command, line):
    assert not Path("broken.npy").exists()
    assert "resuming" in command(f"{line} --output broken.npy").out
    assert command(f"{line} --output whole.npy").status == 0
    assert Path("broken.npy").read_bytes() == Path("whole.npy").read_bytes()
    assert not list(Path().glob("*.npy?*"))


@pytest.mark.slow
def test_a_killed_run_resumes(command):
    line = f"{SAMPLE} {METHODS['mhk']}"
    killed = subprocess.run(
        [sys.executable, "-c", KILLED_RUN, *line.split(), "--output=broken.npy"]
    )
    assert killed.returncode == -signal.SIGKILL
    assert_resumes_to_the_unbroken_output(command, line)


@pytest.mark.parametrize("method", METHODS)
def test_an_interrupted_run_resumes(command, interrupted, method):
    line = f"{SAMPLE} {METHODS[method]}"
    for num_chunks in (1, 3):
        interrupted(f"{line} --output broken.npy", num_chunks)
    assert_resumes_to_the_unbroken_output(command, line)


def test_a_checkpoint_for_another_run_is_refused_and_kept(command, interrupted):
    line = f"{SAMPLE} --output x.npy"
    interrupted(line, 2)
    files = {path: path.read_bytes() for path in Path().glob("x.npy.*")}
    for change in ("--sigma 0.5", "--center 0,0,0", "--seed 1", "--method mhk", "--float64"):
        assert "another target" in command(f"{line} {change}").err
    Path("basis.txt").write_text(str(np.eye(3).tolist()))
    assert "lattice changed" in command(line).err
    assert len(files) == 2 and all(path.read_bytes() == data for path, data in files.items())


def test_damaged_and_later_checkpoints_are_refused(command, interrupted):
    line, checkpoint = f"{SAMPLE} --output x.npy", Path("x.npy.checkpoint")
    interrupted(line, 2)
    Path("x.npy.partial").write_bytes(b"")
    assert "cut short" in command(line).err
    with checkpoint.open("wb") as file:
        np.savez(file, header=np.frombuffer(json.dumps({"version": 99}).encode(), np.uint8))
    assert "format 99" in command(line).err
    checkpoint.write_bytes(checkpoint.read_bytes()[:50])
    assert "damaged" in command(line).err


@pytest.mark.parametrize("method", METHODS)
def test_format_1_still_opens(command, tmp_path, method):
    """These files stand for what users have stored. Never write them again."""
    shutil.copytree(STORED / "format-1", tmp_path, dirs_exist_ok=True)
    with np.load(f"{method}.npy.checkpoint") as archive:
        header = json.loads(archive["header"].tobytes())
    steps = np.fromfile(f"{method}.npy.partial", "<i8").reshape(-1, 3)[: header["num_rows"]]
    assert "resuming" in command(f"{SAMPLE} {METHODS[method]} --output {method}.npy").out
    draws = np.load(f"{method}.npy")
    stored = (steps + header["anchor"]) @ np.array(header["transform"]).T
    assert len(draws) == 2000 > len(stored) > 0
    np.testing.assert_array_equal(draws[: len(stored)], stored)
    assert CASE.law().p_value(draws) > oracles.LEVEL
