"""Programs compiled for an A100 that is not here: counts from the compiler, and no time"""

import collections
import functools
import re

import jax
import jax.numpy as jnp
from jax.experimental import topologies

import jaxlgs as lgs
from benchmarks import common
from benchmarks.common import CHAINS

# The limits that NVIDIA publishes for the A100 SXM4 with 40 GB.
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 40 * 10**9,
    "memory_bandwidth": 1555 * 10**9,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
LAUNCHED = {"fusion", "custom-call", "copy", "sort", "scatter", "transpose", "dot", "reduce"}
MOVES = 100


def absent_gpu():
    limits = " ".join(f"{name}: {value}" for name, value in A100.items())
    description = (
        f"gpu_device_info {{ {limits} cuda_compute_capability {{ major: 8 }} }} "
        'platform_name: "CUDA" device_description_str: "A100" '
        "dnn_version_info { major: 9 } runtime_version { major: 12 minor: 9 }"
    )
    found = topologies.get_topology_desc(
        "a100", "cuda", target_config=description, topology="1x1x1"
    )
    return jax.sharding.SingleDeviceSharding(found.devices[0])


def count_work(text):
    """Waits and launches in one run. A loop of unknown length counts as one pass, with its wait."""
    bodies = dict(re.findall(r"(?ms)^(?:ENTRY )?%?([\w.-]+) \([^\n]*\{\n(.*?)^\}", text))

    @functools.cache
    def count(name):
        total = collections.Counter()
        for line in bodies[name].splitlines():
            operation = re.search(r" ([a-z][a-z-]*)\(", line.partition(" = ")[2])
            operation = operation and operation[1]
            if operation == "while":
                trips = re.search(r'known_trip_count":\{"n":"(\d+)', line)
                inner = count(re.search(r"body=%?([\w.-]+)", line)[1])
                total.update({key: n * int(trips[1] if trips else 1) for key, n in inner.items()})
                total["waits"] += not trips
            elif operation == "conditional":
                names = re.findall(r"[\w.-]+", re.search(r"computations=\{(.*?)\}", line)[1])
                total += max(map(count, names), key=lambda each: each["launches"])
                total["waits"] += 1
            elif operation in ("call", "async-start"):
                total += count(re.search(r"(?:to_apply|calls)=%?([\w.-]+)", line)[1])
            else:
                total["launches"] += operation in LAUNCHED
        return total

    return count(re.search(r"ENTRY %?([\w.-]+)", text)[1])


def report(name, n, device, function, *arguments, moves=1):
    shapes = (jax.ShapeDtypeStruct(each.shape, each.dtype, sharding=device) for each in arguments)
    program = jax.jit(function).lower(*shapes).compile()
    work, memory = count_work(program.as_text()), program.memory_analysis()
    megabytes = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6
    common.row(name, n, work["waits"], f"{work['launches'] / moves:.0f}", f"{megabytes:.0f} MB")


def main():
    try:
        device = absent_gpu()
    except RuntimeError as error:
        print(f"The 'gpu-program' extra brings the compiler for this section ({error}).")
        return
    key = jax.random.key(0)

    def chains(name, algorithm, moves, count=CHAINS):
        def run(key):
            return lgs.run_chains(key, algorithm, count, 1, moves - 1).positions

        report(name, algorithm._plan.dimension, device, run, key, moves=moves)

    common.header("work", "n", "host waits", "launches a move or round", "device memory")
    for n in (8, 128, 1024):
        target = common.target_of(n)
        klein = functools.partial(lgs.klein_sample, target=target, num_samples=CHAINS)
        report("`klein_sample`", n, device, lambda key, f=klein: f(key).coefficients, key)
        chains("`mhk`", lgs.mhk(target), MOVES)
    target = common.target_of(128)
    chains("`mhk`, one move", lgs.mhk(target), 1)
    chains("`mhk`, 131,072 chains", lgs.mhk(target), MOVES, 2**17)
    chains("`smk`", lgs.smk(target), MOVES)
    chains("`mtmk`, 8 tries", lgs.mtmk(target, 8), MOVES)
    chains("`particle_mhk`, 32 particles", lgs.particle_mhk(target, 32), MOVES)
    chains("`gibbs`", lgs.gibbs(target), MOVES)
    wide = lgs.LatticeGaussian(target.lattice, 0.6)
    sampler = lgs.exact_sampler(wide)
    report("`sample`", 128, device, lambda key: sampler.sample(key, CHAINS), key)

    def at_centers(key, centers):
        return lgs.sample_at_centers(key, wide.lattice, 0.6, centers)

    report("`sample_at_centers`", 128, device, at_centers, key, jnp.zeros((CHAINS, 128)))

    def detect(key, received, channel):
        return lgs.mimo.detect(key, received, channel, 0.1, lgs.mimo.qam(16))

    signals = jnp.zeros((CHAINS, 8), complex), jnp.zeros((CHAINS, 8, 8), complex)
    report("`mimo.detect`, 8 × 8", 16, device, detect, key, *signals)
