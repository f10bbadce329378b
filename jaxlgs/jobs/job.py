"""A run whose draws go to disk as they come, in step with its checkpoint."""

import hashlib
import os
import shutil
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

from jaxlgs.convergence.burn_in import burn_in_for
from jaxlgs.core.arrays import ceil_divide, real_dtype
from jaxlgs.core.errors import BudgetError, Refusal
from jaxlgs.core.names import BLIND_BURN_IN
from jaxlgs.core.status import Status
from jaxlgs.distribution import LatticeGaussian
from jaxlgs.files.loading import Loaded, move_near_origin
from jaxlgs.files.writing import require_storable, write_table
from jaxlgs.jobs.checkpoint import Checkpoint
from jaxlgs.jobs.chunks import Chunk, chain_chunks, independent_chunks
from jaxlgs.jobs.methods import METHODS, Settings
from jaxlgs.lattices.exact import ExactMatrix, from_flint, integer_product, to_flint
from jaxlgs.lattices.frame import Center
from jaxlgs.runner.run import MAX_MOVES
from jaxlgs.samplers.chain import Chain

_LONGEST_AUTOMATIC_BURN_IN = 10**6
_VALUES_AT_ONCE = 2**20
_STEP = np.dtype("<i8")
_BAR = "{l_bar}{bar}| {elapsed}<{remaining}"


class Job:
    """Takes up the checkpoint beside `output` if there is one. `target` is moved by `anchor`."""

    def __init__(
        self, loaded: Loaded, sigma: float, center: Center, settings: Settings, output: Path | None
    ) -> None:
        self.settings, self.output = settings, output
        self.checkpoint = output and Path(f"{output}.checkpoint")
        self.burn_in_reason = "as in the checkpoint"
        identity = _identity(loaded, sigma, center, settings) if output else {}
        if self.checkpoint and self.checkpoint.exists():
            self.progress = Checkpoint.load(self.checkpoint, identity)
            loaded = _on_stored_basis(loaded, self.progress.transform)
        else:
            transform = None if loaded.transform is None else loaded.transform.tolist()
            anchor, _ = move_near_origin(loaded.lattice, center)
            self.progress = Checkpoint(identity, transform, anchor.tolist())
        self.loaded, self.anchor = loaded, np.array(self.progress.anchor, object)
        _, rest = move_near_origin(loaded.lattice, center, self.anchor)
        self.target = LatticeGaussian(loaded.lattice, sigma, rest)

    def run(self, as_coefficients: bool, report: Callable[[np.ndarray, float], None]) -> None:
        """Draws and writes the output, then lends `report` the steps and the seconds they took.

        The steps are mapped from a file, which Windows lets nobody delete meanwhile. So `report`
        must keep no view of them, and the file and the checkpoint go once it has returned."""
        output, samples, n = self.output, self.settings.samples, len(self.anchor)
        trial = self.loaded.rows(self.anchor, np.eye(n, dtype=int)[-16:], as_coefficients)
        require_storable(trial, output)
        with tempfile.TemporaryDirectory() as scratch:
            store = Path(f"{output}.partial") if output else Path(scratch, "draws")
            copies = 3 if output else 1
            _require_space(store.parent, copies * (samples - self.progress.num_rows) * n)
            started = time.perf_counter()
            _collect(self._chunks(), self.progress, store, self.checkpoint)
            seconds = time.perf_counter() - started
            try:
                self._deliver(store, as_coefficients, lambda steps: report(steps, seconds))
            except BaseException as error:
                traceback.clear_frames(error.__traceback__)  # their variables hold the mapping
                raise
            if self.checkpoint:
                self.checkpoint.unlink()
                store.unlink()

    def _deliver(
        self, store: Path, as_coefficients: bool, report: Callable[[np.ndarray], None]
    ) -> None:
        steps = np.memmap(store, _STEP, "r", shape=(self.settings.samples, len(self.anchor)))
        if self.output:
            parts = np.array_split(steps, ceil_divide(steps.size, _VALUES_AT_ONCE))
            rows = (self.loaded.rows(self.anchor, part, as_coefficients) for part in parts)
            write_table(self.output, rows, len(steps))
        report(steps)

    def _chunks(self) -> Iterator[Chunk]:
        settings, progress = self.settings, self.progress
        key = jax.random.key(np.uint32(settings.seed))
        sampler = METHODS[settings.method].build(self.target, settings)
        if not isinstance(sampler, Chain):
            return independent_chunks(key, sampler, settings, progress)
        if not progress.num_chunks:
            progress.burn_in, self.burn_in_reason = _burn_in(sampler, settings)
        draws = ceil_divide(settings.samples, settings.chains)
        if progress.burn_in + settings.thin * draws > MAX_MOVES:
            cause = f"a chain makes at most {MAX_MOVES:,} moves"
            raise Refusal(cause, "raise --chains", "ask for less")
        return chain_chunks(key, sampler, settings, progress)


def _burn_in(algorithm: Chain, settings: Settings) -> tuple[int, str]:
    if settings.burn_in is not None:
        return settings.burn_in, "as given"
    if not settings.uses("total_variation"):
        return BLIND_BURN_IN, "a default, with no guarantee"
    moves, _, reason = burn_in_for(algorithm, settings.total_variation)
    if moves > _LONGEST_AUTOMATIC_BURN_IN:
        cause = f"the burn-in would be {moves:,} moves ({reason})"
        raise BudgetError(cause, "use --method exact", "insist with --burn-in")
    return moves, f"chosen for total variation {settings.total_variation:g} from {reason}"


def _digest(entries: np.ndarray) -> str:
    exact = ExactMatrix.of(entries)
    return hashlib.sha256(repr((exact.numerators.tolist(), exact.denominator)).encode()).hexdigest()


def _identity(
    loaded: Loaded, sigma: float, center: Center, settings: Settings
) -> dict[str, object]:
    return {
        "lattice": loaded.label.upper() if loaded.given is None else _digest(loaded.given),
        "center": _digest(center.value),
        "sigma": sigma,
        "dtype": real_dtype().name,
        **{name: value for name, value in settings._asdict().items() if name != "max_trials"},
    }


def _on_stored_basis(loaded: Loaded, stored: list[list[int]] | None) -> Loaded:
    """Another release of LLL may choose another basis, and the stored draws need their own."""
    identity = np.eye(loaded.lattice.dimension, dtype=int)
    now = identity if loaded.transform is None else loaded.transform
    then = identity if stored is None else np.array(stored, dtype=object)
    if np.array_equal(now, then):
        return loaded
    change = integer_product(from_flint(to_flint(now).inv().numer_denom()[0]), then)
    return loaded._replace(lattice=loaded.lattice.change_basis(change), transform=then)


def _collect(
    chunks: Iterator[Chunk], progress: Checkpoint, store: Path, checkpoint: Path | None
) -> None:
    """Appends each chunk to `store`, and only then moves the checkpoint past it."""
    row_size = len(progress.anchor) * _STEP.itemsize
    if (store.stat().st_size if store.exists() else 0) < progress.num_rows * row_size:
        raise Refusal(f"{store} is missing or cut short", f"delete {checkpoint} to start again")
    with Status(total=1.0, bar_format=_BAR, disable=None, leave=False) as bar:
        for rows, share in chunks:
            with open(store, "ab") as file:
                file.truncate(progress.num_rows * row_size)
                file.write(rows.astype(_STEP).tobytes())
                progress.num_rows += len(rows)
                progress.num_chunks += 1
                if checkpoint is not None:
                    file.flush()
                    os.fsync(file.fileno())
                    progress.save(checkpoint)
            bar.update(share - bar.n)


def _require_space(folder: Path, num_values: int) -> None:
    needed, free = num_values * _STEP.itemsize, shutil.disk_usage(folder).free
    if needed > free:
        raise Refusal(
            "the request is too large for memory and disk: it needs about "
            f"{needed / 1e9:.3g} GB, and {folder} has {free / 1e9:.3g} GB free",
            "lower --samples",
        )
