"""What a job can be asked to do: its settings, and the table of methods."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from jaxlgs.distribution import LatticeGaussian
from jaxlgs.klein.readout import Draws
from jaxlgs.klein.sampling import klein_sample
from jaxlgs.rejection.exact import exact_sampler
from jaxlgs.samplers.chain import Chain
from jaxlgs.samplers.gibbs import gibbs
from jaxlgs.samplers.mhk import mhk
from jaxlgs.samplers.mtmk import mtmk
from jaxlgs.samplers.particle import particle_mhk
from jaxlgs.samplers.smk import smk


class Settings(NamedTuple):
    """A checkpoint stores these by name, with how the lattice was read, and a resumed run must
    repeat all but `max_trials`."""

    method: str
    samples: int
    seed: int = 0
    layout: str | None = None
    reduce: bool | None = None
    block_size: int | None = None
    chains: int = 1
    burn_in: int | None = None
    thin: int = 1
    proposal_sigma: float | None = None
    total_variation: float = 1e-6
    tries: int = 8
    max_trials: float | None = None
    particles: int = 32

    def uses(self, option: str) -> bool:
        return option in METHODS[self.method].options


class Independent(NamedTuple):
    draw: Callable[[jax.Array, int], Draws]
    cost: float = 1.0  # operations a draw, where time and not only memory limits a chunk


class Method(NamedTuple):
    build: Callable[[LatticeGaussian, Settings], Chain | Independent]
    options: tuple[str, ...] = ()  # the settings that only some methods use


def _exact(target: LatticeGaussian, settings: Settings) -> Independent:
    sampler = exact_sampler(target)
    sampler._affordable_budget(settings.samples, settings.max_trials)
    trials = sampler.expected_trials or 1.0
    return Independent(
        lambda key, size: sampler.sample(key, size, max_trials=100 * trials * size),
        sampler._envelope.cost * trials,
    )


_CHAIN = ("chains", "burn_in", "thin")
_KNOWN_RATE = (*_CHAIN, "total_variation")
METHODS = {
    "exact": Method(_exact, ("max_trials",)),
    "mhk": Method(lambda t, s: mhk(t, s.proposal_sigma), (*_KNOWN_RATE, "proposal_sigma")),
    "smk": Method(lambda t, s: smk(t, s.proposal_sigma), (*_CHAIN, "proposal_sigma")),
    "gibbs": Method(lambda t, s: gibbs(t), _CHAIN),
    "mtmk": Method(lambda t, s: mtmk(t, s.tries), (*_KNOWN_RATE, "tries")),
    "particle": Method(lambda t, s: particle_mhk(t, s.particles), (*_KNOWN_RATE, "particles")),
    "klein": Method(lambda t, s: Independent(lambda key, size: klein_sample(key, t, size))),
}
