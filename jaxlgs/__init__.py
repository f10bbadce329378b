"""Lattice Gaussian sampling at any width, with convergence rates, on JAX.

`public.py` lists the interface. It loads on first use, so that `jaxlgs --help` needs no JAX.
"""

import importlib as _importlib
import typing as _typing

import jaxlgs.moved as _moved  # noqa: F401

__version__ = "0.1.0"

if _typing.TYPE_CHECKING:
    from jaxlgs.public import *  # noqa: F403
else:

    def __getattr__(name: str) -> _typing.Any:
        is_probe = name.startswith("_") and name != "__all__"
        if is_probe or name not in __dir__():
            raise AttributeError(f"module 'jaxlgs' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        public = _importlib.import_module("jaxlgs.public")
        globals().update({name: getattr(public, name) for name in ("__all__", *public.__all__)})
        return sorted(globals())
