"""The public interface. Subpackages are internal and may change."""

import jaxlgs.mimo as mimo
from jaxlgs.convergence.bounds import (
    drift_bound,
    klein_threshold,
    log_beta,
    log_delta_off_center_bound,
    log_delta_profile_bound,
    log_delta_table_bound,
)
from jaxlgs.convergence.coupling import coupled_total_variation
from jaxlgs.convergence.curve import delta_curve
from jaxlgs.convergence.delta import (
    log_delta,
    mixing_time,
    spectral_gap_bounds,
    total_variation_bound,
)
from jaxlgs.convergence.particles import assess_particles
from jaxlgs.core.errors import BudgetError
from jaxlgs.decoding.search import closest_vector, short_vector
from jaxlgs.distribution import LatticeGaussian
from jaxlgs.files.reading import read_centers, read_lattice
from jaxlgs.integers.normalizer import log_integer_mass
from jaxlgs.integers.sampling import sample_integers
from jaxlgs.klein.readout import Draws
from jaxlgs.klein.sampling import klein_log_prob, klein_sample
from jaxlgs.lattices.frame import babai
from jaxlgs.lattices.lattice import Lattice, embed_complex, unembed_complex
from jaxlgs.lattices.named import named_lattice
from jaxlgs.lattices.qary import qary_lattice
from jaxlgs.lattices.reduction import reduce_basis
from jaxlgs.learning.design import design_lattice
from jaxlgs.learning.expectation import entropy, expectation, moments
from jaxlgs.learning.fit import fit_gaussian
from jaxlgs.learning.tuning import tune_smk
from jaxlgs.particles.estimate import estimate_log_mass
from jaxlgs.plots import plot_delta_curves
from jaxlgs.rejection.batch import sample_at_centers
from jaxlgs.rejection.exact import ExactSampler, exact_sampler, sample
from jaxlgs.rejection.preimages import sample_preimages
from jaxlgs.runner.diagnostics import diagnose, to_arviz
from jaxlgs.runner.run import Run, RunState, run_chains
from jaxlgs.samplers.chain import Chain
from jaxlgs.samplers.gibbs import gibbs
from jaxlgs.samplers.mhk import mhk
from jaxlgs.samplers.mtmk import mtmk
from jaxlgs.samplers.particle import particle_mhk
from jaxlgs.samplers.smk import smk
from jaxlgs.theta.flatness import flatness_factor, log_flatness_factor, smoothing_parameter
from jaxlgs.theta.jacobi import log_theta2, log_theta3, log_theta4
from jaxlgs.theta.mass import log_mass, theta_series
from jaxlgs.theta.series import ThetaSeries

__all__ = [
    "BudgetError",
    "Chain",
    "Draws",
    "ExactSampler",
    "Lattice",
    "LatticeGaussian",
    "Run",
    "RunState",
    "ThetaSeries",
    "assess_particles",
    "babai",
    "closest_vector",
    "coupled_total_variation",
    "delta_curve",
    "design_lattice",
    "diagnose",
    "drift_bound",
    "embed_complex",
    "entropy",
    "estimate_log_mass",
    "exact_sampler",
    "expectation",
    "fit_gaussian",
    "flatness_factor",
    "gibbs",
    "klein_log_prob",
    "klein_sample",
    "klein_threshold",
    "log_beta",
    "log_delta",
    "log_delta_off_center_bound",
    "log_delta_profile_bound",
    "log_delta_table_bound",
    "log_flatness_factor",
    "log_integer_mass",
    "log_mass",
    "log_theta2",
    "log_theta3",
    "log_theta4",
    "mhk",
    "mimo",
    "mixing_time",
    "moments",
    "mtmk",
    "named_lattice",
    "particle_mhk",
    "plot_delta_curves",
    "qary_lattice",
    "read_centers",
    "read_lattice",
    "reduce_basis",
    "run_chains",
    "sample",
    "sample_at_centers",
    "sample_integers",
    "sample_preimages",
    "short_vector",
    "smk",
    "smoothing_parameter",
    "spectral_gap_bounds",
    "theta_series",
    "to_arviz",
    "total_variation_bound",
    "tune_smk",
    "unembed_complex",
]
