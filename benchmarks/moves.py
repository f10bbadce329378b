"""Chain moves against the textbook version: nanoseconds a coordinate, 4,096 chains, float32"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxlgs as lgs
from benchmarks import common, textbook
from benchmarks.common import CHAINS, SIGMA


@functools.partial(jax.jit, static_argnames="moves")
def own_loop(key, algorithm, positions, moves):
    def move(states, move_key):
        return jax.vmap(algorithm.step)(jax.random.split(move_key, CHAINS), states)[0], None

    states = jax.vmap(algorithm.init)(positions)
    return jax.lax.scan(move, states, jax.random.split(key, moves))[0].position


def main():
    key, one = jax.random.key(0), jax.devices()[:1]
    common.header("n", "textbook", "MHK", "SMK", "MHK, one device", "own vmap, one device")
    for n in common.DIMENSIONS:
        target, moves = common.target_of(n), common.moves_for(n)
        mhk, few = lgs.mhk(target), max(moves // 64, 1)
        triangle = jnp.asarray(np.linalg.qr(target.lattice.basis, mode="r"))
        seconds = common.measure(
            functools.partial(textbook.run_mhk, key, triangle, SIGMA, CHAINS, few),
            common.runner(mhk, moves),
            common.runner(lgs.smk(target), moves),
            common.runner(mhk, moves, devices=one),
            functools.partial(own_loop, key, mhk, jnp.zeros((CHAINS, n), int), moves),
            repeats=4,
        )
        slow, *fast, own = seconds / np.array([few, *[moves] * 4]) / (n * CHAINS) * 1e9
        ratios = [f"{cost:.2f} ({slow / cost:.0f}×)" for cost in fast]
        common.row(n, f"{slow:.0f}", *ratios, f"{own:.2f} ({own / fast[-1]:.2f}× its time)")
