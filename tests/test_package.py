"""The package's promises: its public surface, its layers, and an import that changes nothing."""

import ast
import inspect
import operator
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxlgs as lgs

SOURCE = Path(lgs.__file__).parent
TESTS = Path(__file__).parent
# A layer may import from itself and from those before it.
LAYERS = [
    "moved",
    "core",
    "integers",
    "lattices",
    "files",
    "theta",
    "distribution",
    "prepare",
    "klein",
    "particles",
    "rejection",
    "samplers",
    "decoding",
    "mimo",
    "convergence",
    "runner",
    "learning",
    "jobs",
    "plots",
    "public",
    "cli",
]


def signature(function):
    full = inspect.signature(function)
    kept = [p.replace(annotation=p.empty) for p in full.parameters.values() if p.name != "self"]
    return str(inspect.Signature(kept))


def surface():
    """Every public function, method and field, and the fields of the tuples that they return."""
    names = [name for name in lgs.__all__ if name != "mimo"]
    for name in [*names, *(f"mimo.{name}" for name in lgs.mimo.__all__)]:
        value = operator.attrgetter(name)(lgs)
        if not inspect.isclass(value):
            yield name + signature(value)
            result = inspect.signature(value).return_annotation
            if hasattr(result, "_fields"):
                yield f"{name} -> ({', '.join(result._fields)})"
            continue
        if value is lgs.LatticeGaussian:
            yield name + signature(value.__init__)
        for member in sorted({*inspect.get_annotations(value), *vars(value)}):
            if not member.startswith("_"):
                found = getattr(value, member, None)
                yield f"{name}.{member}" + (signature(found) if inspect.isroutine(found) else "")


def flags(command):
    for name in ("sample", "delta", "decode", "detect"):
        usage = command(f"{name} --help").out.split("\n\n")[0]
        yield from (f"jaxlgs {name} {flag}" for flag in sorted(re.findall(r"--[\w-]+", usage)))


def test_the_public_surface_is_pinned(command):
    """A released line may gain optional arguments, but must never be removed."""
    assert [*surface(), *flags(command)] == (TESTS / "surface.txt").read_text().splitlines()


def test_the_docs_list_the_whole_surface(command):
    reference, manual = (
        (TESTS.parent / "docs" / page).read_text(encoding="utf-8")
        for page in ("reference.md", "command-line.md")
    )
    assert [line for line in surface() if "->" not in line and f"`{line}`" not in reference] == []
    assert [line for line in flags(command) if f"`{line.split()[-1]}" not in manual] == []


def test_nothing_is_exported_by_accident():
    names = {name for name in dir(lgs) if not inspect.ismodule(getattr(lgs, name))} | {"mimo"}
    assert {name for name in names if not name.startswith("_")} == set(lgs.__all__)
    assert all(getattr(lgs, name).__doc__ for name in lgs.__all__)


def test_imports_run_one_way():
    backwards = [
        f"{path.relative_to(SOURCE)} imports {node.module}"
        for path in SOURCE.rglob("*.py")
        if (layer := path.relative_to(SOURCE).parts[0].removesuffix(".py")) in LAYERS
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxlgs.")
        if LAYERS.index(node.module.split(".")[1]) > LAYERS.index(layer)
    ]
    assert backwards == []
    assert {path.stem for path in SOURCE.glob("[a-z]*")} == {*LAYERS, "py"}


@pytest.mark.slow
def test_importing_changes_no_setting_and_needs_no_extra():
    program = """
import os, sys, jax
before = dict(jax.config.values), dict(os.environ)
import jaxlgs.cli.main, jaxlgs.cli.sample, jaxlgs.public
assert {name: jax.config.values[name] for name in before[0]} == before[0]
assert dict(os.environ) == before[1]
assert not {"matplotlib", "arviz", "blackjax", "fpylll"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
assert jax.device_count("cpu") == 3
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
