"""MHK in fresh processes: the second core, compile time, peak memory, and ten times the chains"""

import math
import os
import re
import sys
import time
from pathlib import Path

import jax

import jaxlgs as lgs
from benchmarks import common
from benchmarks.probe import Probe


class TimedRun(Probe):
    """A fresh process that times one run whenever it is asked."""

    def __init__(self, n, chains, cores):
        super().__init__("benchmarks.scaling", n, chains, cores, JAX_PLATFORMS="cpu")
        self.first, self.seconds = self.ask()[0], math.inf

    def measure(self):
        seconds, self.megabytes = self.ask()
        self.seconds = min(self.seconds, seconds)


def work(target, n, chains):
    """With no chains, exact draws."""
    if not chains:
        return lambda: lgs.sample(jax.random.key(0), target, 4_000_000)
    return common.runner(lgs.mhk(target), common.moves_for(n), chains)


def serve(n, chains, cores):
    # Before JAX starts, because XLA sizes its thread pools from the cores it sees.
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    target, run = common.target_of(n), None
    for _ in sys.stdin:
        start = time.perf_counter()
        run = run or work(target, n, chains)
        jax.block_until_ready(run())
        seconds = time.perf_counter() - start
        peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
        print(seconds, int(peak[1]) / 1000, flush=True)


def main():
    if sys.platform != "linux":
        print("This section pins processes to cores, which needs Linux.")
        return
    common.header(
        "n",
        "two cores over one",
        "plan and compile",
        "peak memory",
        "10× chains: time",
        "memory",
    )
    for n in common.DIMENSIONS:
        pinned, both = (TimedRun(n, common.CHAINS, cores) for cores in (1, 2))
        large = TimedRun(n, 10 * common.CHAINS, 2)
        for probe in ([pinned, both] * 3 + [large]) * 2:
            probe.measure()
        common.row(
            n,
            f"{pinned.seconds / both.seconds:.2f}×",
            f"{both.first - both.seconds:.1f} s",
            f"{both.megabytes:.0f} MB",
            f"{large.seconds / both.seconds:.1f}×",
            f"{large.megabytes / both.megabytes:.1f}×",
        )
        for probe in (pinned, both, large):
            probe.close()
    pinned, both = (TimedRun(8, 0, cores) for cores in (1, 2))
    for probe in [pinned, both] * 6:
        probe.measure()
    print(f"\n`sample` on E8, two cores over one: {pinned.seconds / both.seconds:.2f}×")
    for probe in (pinned, both):
        probe.close()


if __name__ == "__main__":
    serve(*map(int, sys.argv[1:]))
