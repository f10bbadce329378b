import jax
import jax.numpy as jnp
import pytest

import cases
import jaxlgs as lgs
from jaxlgs.cli import decode
from jaxlgs.core import memory
from jaxlgs.core.compiling import compiled

V2 = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw\n"
V1 = (
    "31 25 0:27 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw\n"
    "35 25 0:30 {0} /sys/fs/cgroup/cpu rw shared:9 - cgroup cgroup rw,cpu\n"
    "36 25 0:31 {0} /sys/fs/cgroup/memory rw shared:10 - cgroup cgroup rw,memory\n"
)
UNLIMITED = 2**63 - 4096
MACHINES = {
    "v2 container": ("0::/", V2, {"memory.max": 5000}),
    "v2 job": (
        "0::/slurm/job_7/step_0",
        V2,
        {
            "slurm/memory.max": 9000,
            "slurm/job_7/memory.max": 5000,
            "slurm/job_7/step_0/memory.max": "max",
            "slurm/job_8/memory.max": 10,
        },
    ),
    "v1 job": (
        "5:cpu:/other\n4:memory:/slurm/job_7/step_0\n0::/",
        V1.format("/"),
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/other/memory.limit_in_bytes": 10,
            "memory/slurm/job_7/memory.limit_in_bytes": 5000,
            "memory/slurm/job_7/step_0/memory.limit_in_bytes": UNLIMITED,
        },
    ),
    "v1 group within a container": (
        "4:memory:/docker/abc/inner",
        V1.format("/docker/abc"),
        {"memory/memory.limit_in_bytes": 9000, "memory/inner/memory.limit_in_bytes": 5000},
    ),
}


@pytest.mark.parametrize("name", MACHINES)
def test_the_tightest_group_above_this_process_sets_the_limit(tmp_path, name):
    groups, mounts, limits = MACHINES[name]
    files = {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}
    files |= {f"sys/fs/cgroup/{path}": limit for path, limit in limits.items()}
    for path, text in files.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(f"{text}\n")
    assert memory.host_limit(tmp_path) == 5000


def test_without_groups_the_limit_is_the_machine(tmp_path):
    assert 10**8 < memory.host_limit(tmp_path) < UNLIMITED


@pytest.mark.slow
def test_a_device_that_runs_out_gives_a_budget_error(key, monkeypatch):
    monkeypatch.setattr(memory, "host_limit", lambda: None)
    with pytest.raises(lgs.BudgetError, match=r"ran out of memory.*fewer"):  # 2⁵⁸ bytes
        lgs.run_chains(key, lgs.mhk(cases.e8_at_s1()), 2**23, 2**30)


def test_other_failures_pass_unchanged():
    @compiled()
    def fail(_):
        raise jax.errors.JaxRuntimeError("INTERNAL: something else")

    with pytest.raises(jax.errors.JaxRuntimeError, match="something else"):
        fail(jnp.zeros(1))


def test_the_command_line_says_it_in_one_line(command, monkeypatch):
    def run(_):
        raise jax.errors.JaxRuntimeError(
            "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8589934592 bytes.\n"
            "BufferAssignment OOM Debugging.\nPeak buffers:"
        )

    monkeypatch.setattr(decode, "run", run)
    result = command("decode E8 --center 0")
    assert result.status == 2 and result.err.count("\n") == 1
    assert "ran out of memory" in result.err and "8589934592" in result.err
