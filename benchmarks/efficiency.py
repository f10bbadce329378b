"""Effective samples a second at centre 0, for the squared length of the point"""

import functools

import jax
import numpy as np

import jaxlgs as lgs
from benchmarks import common

CHAINS, EXACT_DRAWS, TIMED_MOVES = 512, 200_000, 200
RESOLVED = 5  # effective draws a chain, below which a run gives only a bound


@functools.cache
def squared_length(lattice):
    return lambda position: ((position @ lattice.basis.T) ** 2).sum()


def effective_rate(algorithm, target, moves):
    """Chains start at exact draws, so the spread of their means gives the effective size."""
    start_key, run_key = jax.random.split(jax.random.key(0))
    exact = lgs.sample(start_key, target, EXACT_DRAWS)
    run = lgs.run_chains(
        run_key,
        algorithm,
        CHAINS,
        moves,
        initial_position=np.asarray(exact.coefficients)[:CHAINS],
        observable=squared_length(target.lattice),
        keep_draws=False,
    )
    size = (np.asarray(exact.points) ** 2).sum(axis=1).var() / np.asarray(run.means).var()
    (seconds,) = common.measure(common.runner(algorithm, TIMED_MOVES), repeats=3)
    rate = max(size, RESOLVED) / moves * common.CHAINS * TIMED_MOVES / seconds
    return ("under " if size < RESOLVED else "") + rounded(rate)


def rounded(rate):
    return f"{float(f'{rate:.2g}'):,.0f}"


def main():
    key, cases = jax.random.key(1), [(name, s) for name in ("E8", "Leech") for s in (1, 1.5)]
    targets = [lgs.LatticeGaussian(lgs.named_lattice(name), s * common.SIGMA) for name, s in cases]
    common.header("method", *(f"{name}, s = {s}" for name, s in cases))
    seconds = common.measure(
        *(functools.partial(lgs.sample, key, t, EXACT_DRAWS) for t in targets), repeats=3
    )
    common.row("`sample`", *(rounded(EXACT_DRAWS / time) for time in seconds))
    for name, build, moves in [
        ("`mhk`", lgs.mhk, 20_000),
        ("`mtmk`, 8 trials", functools.partial(lgs.mtmk, num_trials=8), 2000),
        ("`smk`", lgs.smk, 20_000),
        ("`smk`, tuned", lambda target: lgs.smk(target, lgs.tune_smk(key, target)), 20_000),
        ("`gibbs`", lgs.gibbs, 20_000),
    ]:
        common.row(name, *(effective_rate(build(target), target, moves) for target in targets))
