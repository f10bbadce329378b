"""A job's checkpoint: where a run has got to, and which run it is.

Format 1 is an .npz file. Its `header` is JSON with the fields of `Checkpoint` and a `version`,
and `state_<field>` are the chains' states. The draws so far are in a separate file, as rows of
little-endian int64 steps from `anchor` on the basis that `transform` gives.
"""

import dataclasses
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxlgs.core.errors import Refusal
from jaxlgs.files.writing import atomic_writer

FORMAT_VERSION = 1


@dataclasses.dataclass
class Checkpoint:
    settings: dict[str, Any]  # all that the user chose, which a resumed run must repeat
    transform: list[list[int]] | None
    anchor: list[int]
    burn_in: int = 0
    num_rows: int = 0
    num_chunks: int = 0
    num_moves: int = 0
    totals: dict[str, float] = dataclasses.field(default_factory=dict)
    states: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    def add(self, **amounts: float) -> None:
        for name, amount in amounts.items():
            self.totals[name] = self.totals.get(name, 0.0) + amount

    def save(self, path: Path) -> None:
        header = {**vars(self), "version": FORMAT_VERSION}
        arrays: dict[str, Any] = {
            f"state_{name}": array for name, array in header.pop("states").items()
        }
        with atomic_writer(path) as file:
            np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)

    @classmethod
    def load(cls, path: Path, settings: dict[str, Any]) -> "Checkpoint":
        remedy = "write to another --output, or delete the checkpoint to start again"
        try:
            with np.load(path, allow_pickle=False) as archive:
                header = json.loads(archive["header"].tobytes())
                names = set(archive) - {"header"}
                states = {name.removeprefix("state_"): archive[name] for name in names}
            if (version := header.pop("version")) == FORMAT_VERSION:
                checkpoint = cls(**header, states=states)
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise Refusal(f"{path} is damaged or not a checkpoint", remedy) from None
        if version != FORMAT_VERSION:
            cause = f"{path} has format {version}, from a later jaxlgs"
            raise Refusal(cause, "upgrade to resume it")
        changed = [
            name for name, value in checkpoint.settings.items() if settings.get(name) != value
        ]
        if changed:
            raise Refusal(
                f"{path} was made for another target or run ({', '.join(changed)} changed)",
                f"repeat that command, {remedy}",
            )
        return checkpoint
