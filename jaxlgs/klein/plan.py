"""The plan that a chain of your own is built on."""

from jaxlgs.core.arrays import AnyArray
from jaxlgs.distribution import Form, LatticeGaussian
from jaxlgs.prepare.plan import Coupling, KleinPlan
from jaxlgs.prepare.problem import prepare

__all__ = ["Coupling", "KleinPlan", "plan_klein"]


def plan_klein(target: LatticeGaussian, sigma: AnyArray = None) -> KleinPlan:
    """Klein's algorithm round the target's centre, at its σ or at another."""
    problem = prepare(Form.of(target))
    return (problem if sigma is None else problem.at_sigma(sigma)).anchored_plan()
