"""Timing, tables and the lattices that the benchmarks share."""

import math
import time

import jax
import numpy as np

import jaxlgs as lgs

DIMENSIONS = (8, 24, 128, 1024)
CHAINS = 4096
SIGMA = 1 / math.sqrt(2 * math.pi)


def measure(*functions, repeats=5):
    """Each function's best time in seconds. Turns alternate, so that drift hits all alike."""
    times = np.empty((repeats + 1, len(functions)))
    for row in times:
        for index, function in enumerate(functions):
            start = time.perf_counter()
            jax.block_until_ready(function())
            row[index] = time.perf_counter() - start
    return times[1:].min(axis=0)


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    row(*cells)
    row(*["---"] * len(cells))


def lattice_of(dimension):
    """E8, Leech, or a dense basis whose Gram–Schmidt norms are near 1."""
    if dimension in (8, 24):
        return lgs.named_lattice("E8" if dimension == 8 else "Leech")
    noise = np.random.default_rng(dimension).normal(size=(dimension, dimension))
    return lgs.Lattice.from_columns(np.eye(dimension) + 0.3 * noise / math.sqrt(dimension))


def target_of(dimension):
    return lgs.LatticeGaussian(lattice_of(dimension), SIGMA)


def moves_for(dimension):
    """Enough moves of all the chains for a few tenths of a second."""
    return max(16384 // dimension, 16)


def runner(algorithm, moves, chains=CHAINS, **options):
    key = jax.random.key(0)
    return lambda: lgs.run_chains(key, algorithm, chains, 1, moves - 1, **options).positions
