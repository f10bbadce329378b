"""Effective samples a second at s = 1 and centre 0, for the squared length of the point"""

import functools

import jax
import numpy as np

import jaxlgs as lgs
from benchmarks import common

CHAINS, EXACT_DRAWS = 2048, 200_000


def effective_rate(algorithm, target, moves):
    """Chains start at exact draws, so the spread of their means gives the effective size."""
    start_key, run_key = jax.random.split(jax.random.key(0))
    starts = lgs.sample(start_key, target, CHAINS).coefficients
    basis = target.lattice.basis

    def squared_length(position):
        return ((position @ basis.T) ** 2).sum()

    run = functools.partial(
        lgs.run_chains, run_key, algorithm, CHAINS, moves, initial_position=starts, keep_draws=False
    )
    means = np.asarray(run(observable=squared_length).means)
    variance = ((np.asarray(lgs.sample(start_key, target, 20_000).points) ** 2).sum(axis=1)).var()
    size = CHAINS * variance / means.var()
    (seconds,) = common.measure(run, repeats=2)
    return f"{size / seconds:,.0f}" if size > 10 * CHAINS else "does not mix"


def main():
    key, targets = jax.random.key(1), [common.target_of(n) for n in (8, 24)]
    common.header("method", "E8", "Leech")
    seconds = common.measure(
        *(functools.partial(lgs.sample, key, t, EXACT_DRAWS) for t in targets), repeats=3
    )
    common.row("`sample`", *(f"{EXACT_DRAWS / time:,.0f}" for time in seconds))
    methods = {
        "`mhk`": lgs.mhk,
        "`mtmk`, 8 trials": functools.partial(lgs.mtmk, num_trials=8),
        "`smk`": lgs.smk,
        "`smk`, tuned": lambda target: lgs.smk(target, lgs.tune_smk(key, target)),
        "`gibbs`": lgs.gibbs,
    }
    for name, build in methods.items():
        lengths = (1000, 2000) if "mtmk" in name else (2000, 20_000)
        common.row(
            name,
            *(
                effective_rate(build(t), t, moves)
                for t, moves in zip(targets, lengths, strict=True)
            ),
        )
