"""Finds and runs the examples of a Markdown page."""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAGES = {
    path.name: path for path in (ROOT / "README.md", *sorted(ROOT.joinpath("docs").glob("*.md")))
}


def blocks(path, language):
    return re.findall(rf"^```{language}\n(.*?)^```", path.read_text(encoding="utf-8"), re.M | re.S)


def assert_python_runs(path, folder):
    """In a fresh process, as a page may change JAX's settings."""
    script = folder / "example.py"
    script.write_text("\n".join(blocks(path, "python")), encoding="utf-8")
    result = subprocess.run([sys.executable, script], cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def assert_console_runs(path, command):
    lines = re.findall(r"^\$ (.*)", "".join(blocks(path, "console")), re.M)
    assert lines
    for line in lines:
        if line.startswith("jaxlgs "):
            result = command(line.removeprefix("jaxlgs "))
            assert result.status == 0, result.err
        else:
            subprocess.run(line, shell=True, check=True)
