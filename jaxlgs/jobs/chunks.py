"""Drawing in chunks, so that memory stays flat and a run can stop and go on anywhere."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core.arrays import ceil_divide
from jaxlgs.jobs.checkpoint import Checkpoint
from jaxlgs.jobs.methods import Independent, Settings
from jaxlgs.runner.run import RunState, run_chains
from jaxlgs.samplers.chain import Chain

_KEPT_VALUES = 2**22
_OPERATIONS = 2**28  # about a second of one core

# New rows of coefficients, and the share of the whole run that is done.
Chunk = tuple[np.ndarray, float]


def _even_size(total: int, largest: float) -> int:
    """One chunk size for the whole run, so that it compiles once."""
    return ceil_divide(total, ceil_divide(total, max(int(largest), 1)))


def independent_chunks(
    key: jax.Array, sampler: Independent, settings: Settings, progress: Checkpoint
) -> Iterator[Chunk]:
    total = settings.samples
    size = _even_size(total, min(_KEPT_VALUES / len(progress.anchor), _OPERATIONS / sampler.cost))
    while progress.num_rows < total:
        draws = sampler.draw(jax.random.fold_in(key, progress.num_chunks), size)
        progress.add(trials=float(draws.num_trials), draws=size)
        rows = np.asarray(draws.coefficients)[: total - progress.num_rows]
        yield rows, (progress.num_rows + len(rows)) / total


def chain_chunks(
    key: jax.Array, algorithm: Chain, settings: Settings, progress: Checkpoint
) -> Iterator[Chunk]:
    """Rows come draw by draw, with every chain's first draw before any chain's second."""
    n, chains, thin = algorithm._plan.dimension, settings.chains, settings.thin
    draws = ceil_divide(settings.samples, chains)
    sweeps = max(chains * algorithm._sweeps_per_move, 256)
    moves_per_chunk = max(int(_OPERATIONS / (algorithm._plan.cost * sweeps)), 1)
    size = _even_size(draws, min(_KEPT_VALUES / (n * chains), moves_per_chunk / thin))
    stride = thin if size > 1 else 1  # a lone draw may end a wait that other chunks began
    state = None
    if progress.states:
        template = jax.eval_shape(algorithm.init, algorithm._plan.anchor)
        states = type(template)(**jax.tree.map(jnp.asarray, progress.states))
        state = RunState(states, jnp.int32(progress.num_moves))

    while progress.num_rows < settings.samples:
        # A long wait for the next draw gets chunks of its own, which keep nothing.
        wait = progress.burn_in + thin * (progress.num_rows // chains + 1) - progress.num_moves
        is_waiting, skip = wait > moves_per_chunk, min(wait - stride, moves_per_chunk)
        schedule = (1, skip - 1, 1) if is_waiting else (size, skip, stride)
        run = run_chains(key, algorithm, chains, *schedule, initial_state=state)
        state = run.final_state
        moves = int(state.num_moves) - progress.num_moves
        progress.add(accepted=float(np.asarray(run.acceptance_rate).mean() * moves))
        progress.add(moved=float(np.asarray(run.move_rate).mean() * moves))
        progress.num_moves += moves
        progress.states = jax.device_get(state.states)._asdict()
        rows = np.asarray(run.positions).swapaxes(0, 1).reshape(-1, n)
        wanted = 0 if is_waiting else settings.samples - progress.num_rows
        yield rows[:wanted], min(progress.num_moves / (progress.burn_in + thin * draws), 1.0)
