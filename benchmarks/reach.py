"""Draws a second against σ on an NTRU trapdoor basis, n = 1024, at hashed centres"""

import functools
import re
import sys
from pathlib import Path

import jax
import numpy as np

import jaxlgs as lgs
from benchmarks import common, trapdoor
from benchmarks.probe import Probe

SIGMAS = (trapdoor.FALCON_SIGMA, 70, 60, 55, 45, 40, 35)
SWEEPS, MOVES = 16_384, 8


def rate(draw, count):
    """Of `draw(count)`, or a dash where the library refuses."""
    try:
        (seconds,) = common.measure(functools.partial(draw, count), repeats=1)
    except lgs.BudgetError:
        return "–"
    return f"{float(f'{count / seconds:.2g}'):,g}"


def rates(lattice, sigma):
    key, centers = jax.random.key(0), trapdoor.hashed_centers(4096)
    target = lgs.LatticeGaussian(lattice, sigma, centers[0])
    trials = np.exp(-lgs.log_delta_profile_bound(lattice.gram_schmidt_norms, sigma))
    count = 4096 if trials < 4 else 1024

    def at_centers(total_variation, count):
        return lgs.sample_at_centers(key, lattice, sigma, centers[:count], total_variation)

    def chains(algorithm, count):
        return lgs.run_chains(key, algorithm, count, 1, MOVES - 1).positions

    def mhk(count):
        if trials > 100:
            raise lgs.BudgetError("too slow to time")
        return lgs.run_chains(key, lgs.mhk(target), count, 1, total_variation=1e-6).positions

    yield rate(functools.partial(lgs.klein_sample, key, target), SWEEPS)
    yield rate(functools.partial(at_centers, None), count if trials < 100 else 2)
    yield rate(mhk, 256)
    yield rate(functools.partial(at_centers, 1e-6), count)
    particles = 32 if sigma > 37 else 256
    algorithm = lgs.particle_mhk(target, particles)
    yield rate(functools.partial(chains, algorithm), SWEEPS // MOVES // particles)
    yield f"{particles}, {lgs.assess_particles(key, algorithm, num_sweeps=32).spread:.2g}"


def overheads(lattice):
    """The time of a trial and of a particle, over that of a sweep within plain MHK."""
    key, centers = jax.random.key(0), trapdoor.hashed_centers(2048)
    narrow, wide = (lgs.LatticeGaussian(lattice, sigma, centers[0]) for sigma in (40, 55))
    capped = functools.partial(lgs.sample_at_centers, key, lattice, 55, centers, 1e-6)
    plain, trial, particle = common.measure(
        common.runner(lgs.mhk(wide), 8, 2048),
        capped,
        common.runner(lgs.particle_mhk(narrow, 32), 8, 64),
        repeats=2,
    ) / np.array([SWEEPS, float(capped().num_trials), SWEEPS])
    print(f"\nA sweep: {plain * 1e6:.0f} µs. A capped trial: {trial / plain:.2f} times that, with")
    print(f"{capped().num_trials / 2048:.1f} a draw. A particle: {particle / plain:.2f} times.")


def serve():
    """The peak memory of a fresh process, after each of the runs that it is asked for."""
    lattice, key = lgs.Lattice.from_rows(trapdoor.ntru_rows()), jax.random.key(0)
    centers = trapdoor.hashed_centers(1024)
    algorithm = lgs.particle_mhk(lgs.LatticeGaussian(lattice, 40, centers[0]), 32)
    for line in sys.stdin:
        if moves := int(line):
            lgs.run_chains(key, algorithm, 64, 1, moves - 1)
        else:
            lgs.sample_at_centers(key, lattice, 55, centers, 1e-6)
        peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
        print(int(peak[1]) / 1000, flush=True)


def main():
    lattice = lgs.Lattice.from_rows(trapdoor.ntru_rows())
    names = "Klein (biased)", "exact", "MHK, 10⁻⁶", "capped, 10⁻⁶", f"particles, {MOVES} moves"
    common.header("σ", *names, "their number and spread")
    for sigma in SIGMAS:
        common.row(f"{sigma:g}", *rates(lattice, sigma))
    overheads(lattice)
    if sys.platform == "linux":
        probe = Probe("benchmarks.reach")
        short, long, capped = (probe.ask(moves)[0] for moves in (MOVES, 10 * MOVES, 0))
        probe.close()
        print(f"\nPeak memory, 64 chains of 32 particles: {short:.0f} MB for {MOVES} moves,")
        print(f"{long:.0f} MB for {10 * MOVES}; {capped:.0f} MB after 1,024 capped draws too.")


if __name__ == "__main__":
    serve()
