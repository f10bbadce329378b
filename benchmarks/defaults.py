"""What a new user meets: a centre a draw, starting the command line, and another count"""

import functools
import os
import subprocess
import sys
import tempfile
import time

import jax

import jaxlgs as lgs
from benchmarks import common, trapdoor
from benchmarks.probe import ROOT


def centres():
    key, lattice = jax.random.key(0), lgs.Lattice.from_rows(trapdoor.ntru_rows())
    centers, sigma = trapdoor.hashed_centers(4096), trapdoor.FALCON_SIGMA
    one, many = common.measure(
        lambda: lgs.sample(key, lgs.LatticeGaussian(lattice, sigma, centers[0]), 4096),
        lambda: lgs.sample_at_centers(key, lattice, sigma, centers),
    )
    common.row("4,096 centres, over one", f"{many:.2f} s", f"{one:.2f} s", f"{many / one:.2f}×")


def starting():
    with tempfile.TemporaryDirectory() as folder:
        environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
        environment["XDG_CACHE_HOME"] = folder

        def python(*words):
            options = {"cwd": ROOT, "env": environment, "capture_output": True, "check": True}
            return functools.partial(subprocess.run, [sys.executable, *words], **options)

        commands = "--help", "sample E8 --sigma 0.4 --samples 1000"
        bare, *ours = common.measure(
            python("-c", "import jax.numpy as jnp; jnp.zeros(1).block_until_ready()"),
            *(python("-m", "jaxlgs", *command.split()) for command in commands),
            repeats=7,
        )
    for command, seconds in zip(commands, ours, strict=True):
        name = f"`jaxlgs {command}`, over starting JAX"
        common.row(name, f"{seconds:.2f} s", f"{bare:.2f} s", f"{seconds / bare:.2f}×")


def another_count():
    target, seconds = lgs.LatticeGaussian(lgs.named_lattice("D5"), 0.4), []
    for count in (1000, 1001):
        start = time.perf_counter()
        lgs.sample(jax.random.key(0), target, count)
        seconds.append(time.perf_counter() - start)
    first, second = seconds
    common.row(
        "another count, over the first",
        f"{second:.3f} s",
        f"{first:.2f} s",
        f"{second / first:.3f}×",
    )


def main():
    common.header("work", "time", "against", "ratio")
    another_count()
    centres()
    starting()
