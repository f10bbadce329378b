"""MHK beside its floor, in float64 and for one chain: nanoseconds a coordinate"""

import jax
import jax.numpy as jnp

import jaxlgs as lgs
from benchmarks import common
from benchmarks.common import CHAINS
from jaxlgs.core.arrays import matmul
from jaxlgs.core.compiling import tiled
from jaxlgs.core.devices import Tiling
from jaxlgs.core.streams import Purpose, Stream

ROUNDS, SIZE = 500, 128


@tiled(lambda count, _, __, mesh: Tiling.fixed(count, 1024, mesh))
def repeat(_, __, rows, step):
    return jax.lax.fori_loop(0, ROUNDS, step, rows)


def repeat_everywhere(step, start):
    """`ROUNDS` applications of `step`, on the cores or devices that the samplers use."""
    return repeat(len(start), None, start, step, devices=None, is_large=True)


def random_bits(number, values):
    lanes = jnp.arange(values.size).reshape(values.shape)
    stream = Stream.from_words(jnp.ones(2, jnp.uint32)).at_lanes(lanes)
    return values + stream.signed_uniform_pair(Purpose.LEVEL, number)


def products(_, values):
    return matmul(values, jnp.eye(SIZE) + 1e-6)


def main():
    pairs, rows = jnp.zeros((CHAINS, 16), jnp.complex64), jnp.ones((CHAINS, SIZE))
    bits, multiply_add = common.measure(
        lambda: repeat_everywhere(random_bits, pairs), lambda: repeat_everywhere(products, rows)
    ) / (2 * pairs.size * ROUNDS / 1e9, rows.size * SIZE * ROUNDS / 1e9)
    common.header("n", "random bits", "n²/2 multiply-adds", "float32", "float64", "one chain")
    for n in common.DIMENSIONS:
        target, moves = common.target_of(n), common.moves_for(n)
        single, alone = common.measure(
            common.runner(lgs.mhk(target), moves), common.runner(lgs.mhk(target), 64 * moves, 1)
        )
        with jax.enable_x64(True):
            (double,) = common.measure(common.runner(lgs.mhk(target), moves), repeats=2)
        costs = [seconds / (moves * n * CHAINS) * 1e9 for seconds in (single, double)]
        lone = f"{alone / (64 * moves * n) * 1e9:.0f} ({64 * moves / alone:,.0f} moves/s)"
        common.row(n, *(f"{x:.2f}" for x in (bits, multiply_add * n / 2, *costs)), lone)
