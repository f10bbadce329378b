"""The draws so far, as rows of steps on disk, kept in step with the checkpoint."""

import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from tqdm import tqdm

from jaxlgs.cli.checkpoint import Checkpoint
from jaxlgs.cli.chunks import Chunk
from jaxlgs.core.errors import Refusal

STEP = np.dtype("<i8")


def collect(
    chunks: Iterator[Chunk], progress: Checkpoint, store: Path, checkpoint: Path | None
) -> None:
    """Appends each chunk to `store`, and only then moves the checkpoint past it."""
    size = progress.num_rows * len(progress.anchor) * STEP.itemsize
    if size and (not store.exists() or store.stat().st_size < size):
        raise Refusal(f"{store} is missing or cut short", f"delete {checkpoint} to start again")
    layout = "{l_bar}{bar}| {elapsed}<{remaining}"
    try:
        with (
            open(store, "ab") as file,
            tqdm(total=1.0, bar_format=layout, disable=None, leave=False) as bar,
        ):
            file.truncate(size)
            for rows, share in chunks:
                file.write(rows.astype(STEP).tobytes())
                file.flush()
                progress.num_rows = progress.num_rows + len(rows)
                progress.num_chunks = progress.num_chunks + 1
                if checkpoint is not None:
                    os.fsync(file.fileno())
                    progress.save(checkpoint)
                bar.update(share - bar.n)
    except KeyboardInterrupt:
        if checkpoint is not None and checkpoint.exists():
            raise KeyboardInterrupt("interrupted; run the same command again to resume") from None
        raise
    finally:
        if checkpoint is not None and not checkpoint.exists():
            store.unlink(missing_ok=True)


def require_space(folder: Path, num_values: int, copies: int) -> None:
    needed, free = num_values * copies * STEP.itemsize, shutil.disk_usage(folder).free
    if needed > free:
        raise Refusal(
            "the request is too large for memory and disk: it needs about "
            f"{needed / 1000000000.0:.3g} GB, and {folder} has {free / 1000000000.0:.3g} GB free",
            "lower --samples",
        )
