"""Chain moves against the textbook version: nanoseconds a coordinate, 4,096 chains, float32"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxlgs as lgs
from benchmarks import common, textbook
from benchmarks.common import CHAINS, SIGMA
from jaxlgs.core.compiling import CPU_OPTIONS


@functools.partial(jax.jit, static_argnames="moves")
def own_loop(key, algorithm, positions, moves):
    def move(states, move_key):
        return jax.vmap(algorithm.step)(jax.random.split(move_key, CHAINS), states)[0], None

    states = jax.vmap(algorithm.init)(positions)
    return jax.lax.scan(move, states, jax.random.split(key, moves))[0].position


def main():
    key, one = jax.random.key(0), jax.devices()[:1]  # named devices get no threads
    common.header("n", "textbook", "MHK", "SMK", "MHK, one core", "own vmap", "with options")
    for n in common.DIMENSIONS:
        target, moves = common.target_of(n), common.moves_for(n)
        mhk, few = lgs.mhk(target), max(moves // 64, 1)
        triangle = jnp.asarray(np.linalg.qr(target.lattice.basis, mode="r"))
        inputs = key, mhk, jnp.zeros((CHAINS, n), int)
        lowered = own_loop.lower(*inputs, moves)
        seconds = common.measure(
            functools.partial(textbook.run_mhk, key, triangle, SIGMA, CHAINS, few),
            common.runner(mhk, moves),
            common.runner(lgs.smk(target), moves),
            common.runner(mhk, moves, devices=one),
            functools.partial(lowered.compile(), *inputs),
            functools.partial(lowered.compile(CPU_OPTIONS), *inputs),
            repeats=3 if n > 128 else 7,
        )
        slow, *costs = seconds / np.array([few, *[moves] * 5]) / (n * CHAINS) * 1e9
        ratios = [f"{cost:.2f} ({slow / cost:.0f}×)" for cost in costs[:3]]
        shares = [f"{cost:.2f} ({cost / costs[2]:.2f})" for cost in costs[3:]]
        common.row(n, f"{slow:.0f}", *ratios, *shares)
