"""Draws the README's picture: `python docs/overview.py`."""

import math
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxlgs as lgs

SQRT_2PI = math.sqrt(2 * math.pi)
E8_SHELLS = np.array([1, 240, 2160])

figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 2.7), layout="constrained")
target, norms = lgs.LatticeGaussian(lgs.named_lattice("E8"), 1 / SQRT_2PI), np.array([0, 2, 4])
for label, sampler, shift in (("sample", lgs.sample, -0.3), ("Klein", lgs.klein_sample, 0.3)):
    squared = (sampler(jax.random.key(0), target, 100_000).points ** 2).sum(axis=1)
    left.bar(norms + shift, [(squared == norm).mean() for norm in norms], 0.6, label=label)
law = E8_SHELLS * np.exp(-math.pi * norms - target.log_mass())
left.hlines(law, norms - 0.75, norms + 0.75, "black", label="true law")
left.set(xticks=norms, xlabel="‖v‖²", ylabel="share of draws", title="E8 at s = σ√(2π) = 1")
left.legend()

s = np.geomspace(0.4, 2.5, 400)
for name in ("Leech", "BW16", "E8"):
    right.loglog(s, np.exp(-lgs.log_delta(lgs.named_lattice(name), s / SQRT_2PI)), label=name)
right.set_xticks([0.5, 1, 2], ["0.5", "1", "2"])
right.set_xticks([], minor=True)
right.set(xlabel="s", ylabel="1/δ", title="Klein trials for an exact draw")
right.legend()
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
