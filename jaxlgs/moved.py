"""Old module paths, which users' pickles still name."""

import importlib
import sys
import types
from typing import Any

_MOVED = {
    "jaxlgs.samplers.batch": "jaxlgs.rejection.batch",
    "jaxlgs.samplers.decoding": "jaxlgs.decoding.search",
    "jaxlgs.samplers.envelope": "jaxlgs.klein.envelope",
    "jaxlgs.samplers.exact": "jaxlgs.rejection.exact",
    "jaxlgs.samplers.prefixes": "jaxlgs.klein.prefixes",
    "jaxlgs.samplers.preimages": "jaxlgs.rejection.preimages",
    "jaxlgs.samplers.smc": "jaxlgs.particles.estimate",
}


class _Forwarder(types.ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # tools that scan sys.modules ask for these
            raise AttributeError(name)
        return getattr(importlib.import_module(_MOVED[self.__name__]), name)


sys.modules.update({old: _Forwarder(old) for old in _MOVED})
