"""Wrote the pickles beside it, with the jaxlgs of commit f86a47b: `python write.py f86a47b`.

They stand for what users have stored, so they are never written again. A later release adds a
folder. An object has a float64 file only where that differs from its float32 one.
"""

import gzip
import pickle
import sys
from fractions import Fraction
from pathlib import Path

import jax
import numpy as np
import scipy.linalg

import jaxlgs as lgs

ROWS = np.array([[1.6, 0.0, 0.0], [2.3, 0.7, 0.0], [-0.9, 1.1, 1.0]])
SIGMA, CENTER, SHIFT = 0.4, np.array([0.7, -3.3, 5.4]), np.array([0.5, 100.25, -3.0])
ROOT = np.array([[0.5, 0.0, 0.0], [0.2, 0.4, 0.0], [-0.1, 0.15, 0.45]])  # of the covariance
TREE_SIGMA, TREE_CENTER = 0.07, np.array([0.87, 0.38, 0.71])
FRACTIONS = np.array([[4, 0, 0], [7, 2, 0], [-2, 3, 3]], object) * Fraction(1, 3)
LONG = 10**40 + 1
HUGE = [[2, -1, 1], [LONG, LONG, -LONG]]
HUGE_CENTER = [LONG // 3 + 11, LONG // 3 - 5, 5 - LONG // 3]  # 32 / 6 short vectors along
SCRAMBLE = np.array([[3, 7, 1], [2, 5, 1], [4, 9, 2]])
SKEW = np.array([[1, 0, 0], [40, 1, 0], [-35, 45, 1]])  # keeps the Gram–Schmidt vectors
COUNT, BURN_IN = 4000, 5500
CHAINS = {
    "mhk": lgs.mhk,
    "mhk-wider": lambda target: lgs.mhk(target, 1.4 * SIGMA),
    "smk": lgs.smk,
    "gibbs": lgs.gibbs,
    "mtmk": lambda target: lgs.mtmk(target, 3),
}


def target_on(rows, sigma=SIGMA, center=CENTER):
    return lgs.LatticeGaussian(lgs.Lattice.from_rows(rows), sigma, center)


def lattices(key):
    for name, lattice in {
        "named": lgs.named_lattice("D3").scaled(1.0),  # a copy, as named lattices are shared
        "plain": lgs.Lattice.from_rows(ROWS),
        "fractions": lgs.Lattice.from_rows(FRACTIONS),
        "scaled": lgs.Lattice.from_rows(FRACTIONS).scaled(2**0.5),
        "qary": lgs.qary_lattice([[1, 2, 3]], 5),
    }.items():
        yield f"lattice-{name}", lattice
        lgs.reduce_basis(lattice)
        lgs.log_mass(lattice, SIGMA, CENTER)
        lgs.sample(key, lgs.LatticeGaussian.from_covariance(lattice, ROOT @ ROOT.T, CENTER), COUNT)
        assert {("reduction", None), "whitened"} <= set(lattice._host.plans)
        assert name == "named" or "theta" in lattice._host.plans
        yield f"lattice-{name}-used", lattice
    huge = lgs.Lattice.from_rows(HUGE)
    yield "huge", huge
    lgs.babai(huge, HUGE_CENTER)
    assert "projector" in huge._host.plans
    yield "huge-used", huge


def targets(key):
    def lattice():
        return lgs.Lattice.from_rows(ROWS)

    for name, target in {
        "centre": target_on(ROWS),
        "shift": lgs.LatticeGaussian(lattice(), SIGMA, CENTER + SHIFT, shift=SHIFT),
        "covariance": lgs.LatticeGaussian.from_covariance(lattice(), ROOT @ ROOT.T, CENTER),
    }.items():
        yield f"target-{name}", target
        lgs.sample(key, target, COUNT)
        target.log_mass()
        yield f"target-{name}-used", target
    yield "target-centre-from-jit", jax.jit(lambda target: target)(target_on(ROWS))


def samplers(key):
    plain, transformed = (lgs.exact_sampler(target_on(rows)) for rows in (ROWS, SCRAMBLE @ ROWS))
    tree = lgs.exact_sampler(target_on(ROWS, TREE_SIGMA, TREE_CENTER))
    # Up to 128 dimensions a skewed basis is reduced, and its coupling is then not wrapped.
    rows = scipy.linalg.block_diag(SKEW @ ROWS, np.eye(126))
    skewed = lgs.exact_sampler(target_on(rows, SIGMA, np.pad(CENTER, (0, 126))))
    assert plain._envelope.tree is None and tree._envelope.tree is not None
    assert transformed._readout.transform is not None
    assert jax.config.jax_enable_x64 or skewed._envelope.plan.coupling.wrapped is not None
    yield "sampler-plain", plain
    yield "sampler-transformed", transformed
    yield "sampler-tree", tree
    yield "sampler-skewed", skewed
    yield "draws", plain.sample(key, COUNT)


def chains(key):
    for name, build in CHAINS.items():
        chain = build(target_on(ROWS))
        yield f"chain-{name}", chain
        yield f"run-{name}", lgs.run_chains(key, chain, COUNT, 1, BURN_IN)
        yield (
            f"step-{name}",
            chain.step(key, chain.init(lgs.babai(target_on(ROWS).lattice, CENTER))),
        )
    skewed = lgs.mhk(target_on(SKEW @ ROWS))
    assert jax.config.jax_enable_x64 or skewed._plan.coupling.wrapped is not None
    yield "skewed-chain", skewed


def series(key):
    lattice, named = lgs.Lattice.from_rows(ROWS), lgs.named_lattice("D3").scaled(1.0)
    yield "series-enumerated", lgs.theta_series(lattice, CENTER, (0.3, 0.5), center_slack=0.05)
    closed = lgs.theta_series(named, CENTER, (0.3, 0.5), center_slack=0.05)
    yield "series-closed", closed
    jax.jit(lambda lattice: lgs.log_mass(lattice, SIGMA, CENTER, closed))(named)
    assert "_enumerated" in vars(closed)
    yield "series-closed-used", closed


def results(key):
    target = target_on(ROWS)
    chain = lgs.mhk(target)
    run = lgs.run_chains(key, chain, 4, 250, total_variation=1e-3, observable=lambda x: x * 1.0)
    yield "long-run", run
    yield "diagnostics", lgs.diagnose(run)
    yield "estimate", lgs.estimate_log_mass(key, target, 4096)
    yield "moments", lgs.moments(target)
    yield "gap-bounds", lgs.spectral_gap_bounds(target.lattice, SIGMA, CENTER)
    yield "coupling-bound", lgs.coupled_total_variation(key, lgs.smk(target, 0.8), 256, lag=20)
    yield "design", lgs.design_lattice(key, 2, SIGMA, num_starts=1, num_steps=20)


def main(folder):
    folder.mkdir()
    in_float32 = {}
    for width in ("float32", "float64"):
        jax.config.update("jax_enable_x64", width == "float64")
        for group in (lattices, targets, samplers, chains, series, results):
            for name, value in group(jax.random.key(1)):
                data = pickle.dumps(value)
                if in_float32.get(name) != data:
                    (folder / f"{name}.{width}.pickle.gz").write_bytes(gzip.compress(data, mtime=0))
                in_float32.setdefault(name, data)


if __name__ == "__main__":
    main(Path(__file__).with_name(sys.argv[1]))
