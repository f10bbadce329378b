"""MHK in fresh processes: the second core, compile time, peak memory, and ten times the chains"""

import json
import os
import subprocess
import sys
import time

import jax

import jaxlgs as lgs
from benchmarks import common


def probe(n, chains, cores):
    def pin():
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])

    # Pinned before it starts, because XLA sizes its thread pools from the cores it sees.
    command = [sys.executable, "-m", "benchmarks.scaling", str(n), str(chains), str(cores)]
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    return json.loads(subprocess.check_output(command, preexec_fn=pin, env=environment))


def measure_here(n, chains, cores):
    jax.config.update("jax_num_cpu_devices", cores)
    target = common.target_of(n)
    start = time.perf_counter()
    run = common.runner(lgs.mhk(target), common.moves_for(n), chains)
    jax.block_until_ready(run())
    first = time.perf_counter() - start
    (seconds,) = common.measure(run, repeats=5 if chains <= common.CHAINS else 2)
    with open("/proc/self/status") as status:
        kilobytes = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return {"seconds": seconds, "compile": first - seconds, "megabytes": kilobytes / 1000}


def main():
    if sys.platform != "linux":
        print("This section pins processes to cores, which needs Linux.")
        return
    common.header(
        "n",
        "two devices over one core",
        "plan and compile",
        "peak memory",
        "10× chains: time",
        "memory",
    )
    for n in common.DIMENSIONS:
        pinned, both = (probe(n, common.CHAINS, cores) for cores in (1, 2))
        large = probe(n, 10 * common.CHAINS, 2)
        common.row(
            n,
            f"{pinned['seconds'] / both['seconds']:.2f}×",
            f"{both['compile']:.1f} s",
            f"{both['megabytes']:.0f} MB",
            *(f"{large[name] / both[name]:.1f}×" for name in ("seconds", "megabytes")),
        )


if __name__ == "__main__":
    print(json.dumps(measure_here(*map(int, sys.argv[1:]))))
