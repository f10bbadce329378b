"""Runs the benchmarks, with compile time apart, on JAX's default backend."""

import argparse
import importlib
import platform

import jax

SECTIONS = ("defaults", "moves", "draws", "limits", "scaling", "theta", "efficiency", "reach")
OPTIONAL = ("against", "gpu-program", "mimo")

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument(
    "sections",
    nargs="*",
    help=f"any of {', '.join(SECTIONS)} (default: all these), or {', '.join(OPTIONAL)}",
)
parser.add_argument(
    "--revision", default="HEAD", help="the commit that `against` compares with (default: HEAD)"
)
arguments = parser.parse_args()
sections = arguments.sections or SECTIONS
if unknown := set(sections) - {*SECTIONS, *OPTIONAL}:
    parser.error(f"unknown sections: {', '.join(unknown)}")

print(f"JAX {jax.__version__} on {jax.devices()}, {platform.machine()}")
for section in sections:
    module = importlib.import_module(f"benchmarks.{section.replace('-', '_')}")
    print(f"\n## {module.__doc__}\n")
    if section == "against":
        module.main(arguments.revision)
    else:
        module.main()
