"""Drawing in chunks, so that memory stays flat and a run can stop and go on anywhere."""

import argparse
import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.cli.checkpoint import Checkpoint
from jaxlgs.core.arrays import ceil_divide
from jaxlgs.distribution import LatticeGaussian
from jaxlgs.klein.readout import Draws
from jaxlgs.klein.sampling import klein_sample
from jaxlgs.runner.run import RunState, run_chains
from jaxlgs.samplers.chain import Chain
from jaxlgs.samplers.exact import exact_sampler

_KEPT_VALUES = 2**22
_OPERATIONS = 2**28  # about a second of one core

# New rows of coefficients, and the share of the whole run that is done.
Chunk = tuple[np.ndarray, float]


def _even_size(total: int, largest: float) -> int:
    """One chunk size for the whole run, so that it compiles once."""
    return ceil_divide(total, ceil_divide(total, max(int(largest), 1)))


def independent_chunks(
    key: jax.Array, target: LatticeGaussian, arguments: argparse.Namespace, progress: Checkpoint
) -> Iterator[Chunk]:
    total, largest = arguments.samples, _KEPT_VALUES / target.lattice.dimension
    size = _even_size(total, largest)
    draw: Callable[..., Draws] = functools.partial(klein_sample, target=target)
    if arguments.method == "exact":
        sampler = exact_sampler(target)
        sampler._affordable_budget(total, arguments.max_trials)
        trials = sampler.expected_trials or 1.0
        size = _even_size(total, min(largest, _OPERATIONS / (sampler._envelope.plan.cost * trials)))
        draw = functools.partial(sampler.sample, max_trials=100 * trials * size)
    while progress.num_rows < total:
        draws = draw(jax.random.fold_in(key, progress.num_chunks), num_samples=size)
        progress.add(trials=float(draws.num_trials), draws=size)
        rows = np.asarray(draws.coefficients)[: total - progress.num_rows]
        yield rows, (progress.num_rows + len(rows)) / total


def chain_chunks(
    key: jax.Array, algorithm: Chain, arguments: argparse.Namespace, progress: Checkpoint
) -> Iterator[Chunk]:
    """Rows come draw by draw, with every chain's first draw before any chain's second."""
    n, chains, thin = algorithm._plan.dimension, arguments.chains, arguments.thin
    draws = ceil_divide(arguments.samples, chains)
    tries = arguments.tries if arguments.method == "mtmk" else 1
    moves_per_chunk = max(int(_OPERATIONS / (algorithm._plan.cost * max(chains * tries, 256))), 1)
    size = _even_size(draws, min(_KEPT_VALUES / (n * chains), moves_per_chunk / thin))
    state = None
    if progress.states:
        template = jax.eval_shape(algorithm.init, algorithm._plan.anchor)
        states = type(template)(
            **{name: jnp.asarray(array) for name, array in progress.states.items()}
        )
        state = RunState(states, jnp.int32(progress.num_moves))

    while progress.num_rows < arguments.samples:
        # A long wait for the next draw gets chunks of its own, which keep nothing.
        waiting = progress.burn_in + thin * (progress.num_rows // chains + 1) - progress.num_moves
        is_waiting = waiting > max(moves_per_chunk, thin if size > 1 else 0)
        if is_waiting:
            step = min(moves_per_chunk, waiting - (thin if size > 1 else 1))
            run = run_chains(key, algorithm, chains, 1, step - 1, initial_state=state)
        elif size == 1:
            run = run_chains(key, algorithm, chains, 1, waiting - 1, initial_state=state)
        else:
            run = run_chains(
                key, algorithm, chains, size, waiting - thin, thin, initial_state=state
            )
        state = run.final_state
        moves = int(state.num_moves) - progress.num_moves
        accepted, moved = (
            np.asarray(rate).mean() * moves for rate in (run.acceptance_rate, run.move_rate)
        )
        progress.add(accepted=float(accepted), moved=float(moved))
        progress.num_moves += moves
        progress.states = {
            name: np.asarray(array) for name, array in state.states._asdict().items()
        }
        rows = np.asarray(run.positions).swapaxes(0, 1).reshape(-1, n)
        wanted = 0 if is_waiting else arguments.samples - progress.num_rows
        yield rows[:wanted], min(progress.num_moves / (progress.burn_in + thin * draws), 1.0)
