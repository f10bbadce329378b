import io
import threading

import pytest
from tqdm import tqdm

from jaxlgs.core.progress import Bar


def test_ctrl_c_while_a_bar_is_drawn_blocks_no_later_bar(monkeypatch):
    class Terminal(io.StringIO):
        def write(self, text):
            if "run" in text and not self.tell():
                super().write(text)
                raise KeyboardInterrupt

    monkeypatch.setattr("sys.stderr", Terminal())
    with pytest.raises(KeyboardInterrupt):
        Bar("run")._advance(1, 2)
    later_bar = threading.Thread(target=lambda: tqdm(file=io.StringIO()).close(), daemon=True)
    later_bar.start()
    later_bar.join(timeout=60)
    assert not later_bar.is_alive()
