"""What this process may use of the machine, in a container or a batch job too."""

import functools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from jaxlgs.core.errors import Refusal

THREADS = "JAXLGS_NUM_THREADS"


def read_or_empty(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""


def group_settings(root: Path, controller: str, v2: list[str], v1: list[str]) -> Iterator[str]:
    """The named files' text, for this process's control group and each visible one above it."""
    groups, lines = {}, read_or_empty(root / "proc/self/cgroup")
    for controllers, path in re.findall(r"(?m)^\d+:(.*?):(.*)$", lines):
        if not controllers or controller in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    mounts = read_or_empty(root / "proc/self/mountinfo")
    for top, mount, kind in re.findall(r"(?m)^(?:\S+ ){3}(\S+) /(\S*) .* - (cgroup2?) ", mounts):
        group = groups.get(kind, PurePosixPath())
        # A container mounts its own group, and may still be told the path from the host's root.
        below = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
        for folder in (below, *below.parents):
            paths = (root / mount / folder / name for name in (v2 if kind == "cgroup2" else v1))
            yield " ".join(read_or_empty(path).strip() for path in paths)


@functools.cache
def core_quota(root: Path = Path("/")) -> float:
    texts = group_settings(root, "cpu", ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"])
    shares = (re.fullmatch(r"(\d+) (\d+)", text) for text in texts)
    return min(
        (math.ceil(int(each[1]) / int(each[2])) for each in shares if each), default=math.inf
    )


def num_threads() -> int:
    """One for each core that affinity and quotas allow, unless the user asks for fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get(THREADS, "").strip()
    if asked and not (asked.isdecimal() and int(asked)):
        raise Refusal(f"{THREADS} is {asked!r}", "set it to a positive whole number, or unset it")
    return int(min(cores or 1, core_quota(), int(asked) if asked else math.inf))
