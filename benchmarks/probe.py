"""Child processes that take turns, so that drift in the machine's speed hits them all alike."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


class Probe:
    """Runs a module of the benchmarks on the jaxlgs in `tree`. It answers a line with a line."""

    def __init__(self, module, *arguments, tree=ROOT, **environment):
        self.process = subprocess.Popen(
            # -P keeps the working folder's jaxlgs from coming before the tree's.
            [sys.executable, "-P", "-m", module, *map(str, arguments)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | environment | {"PYTHONPATH": f"{tree}{os.pathsep}{ROOT}"},
        )

    def ask(self, *request):
        print(*request, file=self.process.stdin, flush=True)
        answer = self.process.stdout.readline()
        if not answer:
            sys.exit(f"a child process ended with status {self.process.wait()}")
        return [float(word) for word in answer.split()]

    def close(self):
        self.process.communicate()
