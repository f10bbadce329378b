"""A progress line for the main thread, where Ctrl-C may land while it is being drawn."""

from typing import Any

from tqdm import tqdm


class Status(tqdm):
    def refresh(self, *_: Any, **__: Any) -> Any:
        # tqdm's own would keep the lock that all bars share, and hang later ones and the exit.
        with self.get_lock():
            return super().refresh(nolock=True)
