"""This tree against a git revision, in two processes that take turns: best times, float32"""

import functools
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import jaxlgs as lgs
from benchmarks import common, draws
from benchmarks.probe import ROOT, Probe

TURNS = 9


def moves(chain, n):
    return common.runner(chain(common.target_of(n)), common.moves_for(n))


def exact_draws():
    return functools.partial(lgs.sample, jax.random.key(0), common.target_of(8), draws.DRAWS)


def klein_draws(width):
    target = lgs.LatticeGaussian(common.lattice_of(128), width)
    return functools.partial(lgs.klein_sample, jax.random.key(0), target, draws.KLEIN_DRAWS)


# Each entry plans its work, and returns the call to time.
WORK = {
    **{
        f"{name}, n = {n}": functools.partial(moves, chain, n)
        for n in common.DIMENSIONS
        for name, chain in (("MHK", lgs.mhk), ("SMK", lgs.smk))
    },
    "exact, E8": exact_draws,
    **{
        f"Klein, n = 128, σ = {width:g}": functools.partial(klein_draws, width)
        for width in draws.WIDTHS
    },
}


def serve(tree):
    if not Path(lgs.__file__).is_relative_to(tree):
        sys.exit(f"jaxlgs came from {lgs.__file__}, not from {tree}")
    if not Path(tree, "jaxlgs/core/threads.py").exists():  # it needs a device for each core
        jax.config.update("jax_num_cpu_devices", os.cpu_count())
    planned = functools.cache(lambda index: list(WORK.values())[index]())
    for line in sys.stdin:
        run = planned(int(line))
        start = time.perf_counter()
        jax.block_until_ready(run())
        print(time.perf_counter() - start, flush=True)


def unpack(revision, folder):
    """Only the package, so that both sides run today's benchmarks."""
    archive = Path(folder, "revision.zip")
    command = ["git", "archive", "--output", archive, "--end-of-options", revision, "jaxlgs"]
    if subprocess.run(command, cwd=ROOT).returncode:
        sys.exit(f"git cannot unpack {revision}; give --revision a commit of this repository")
    shutil.unpack_archive(archive, folder)


def main(revision):
    with tempfile.TemporaryDirectory() as folder:
        unpack(revision, folder)
        probes = [Probe("benchmarks.against", tree, tree=tree) for tree in (folder, ROOT)]
        common.header("work", f"{revision}, ms", "this tree, ms", f"time over {revision}'s")
        for index, name in enumerate(WORK):
            times = [[probe.ask(index)[0] for probe in probes] for _ in range(1 + TURNS)]
            theirs, ours = np.min(times[1:], axis=0)  # the first turn compiles
            common.row(name, f"{theirs * 1e3:.0f}", f"{ours * 1e3:.0f}", f"{ours / theirs:.2f}")
        for probe in probes:
            probe.close()


if __name__ == "__main__":
    serve(sys.argv[1])
