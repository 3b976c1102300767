"""One or more instances of every public set, for the contract and the property tests."""

import dataclasses

import numpy as np
from scipy.stats import ortho_group

import jaxcones as jc


@dataclasses.dataclass(frozen=True)
class Case:
    """A set, the shape of its items, and what the tests may assume of it.

    Attributes:
        make: Builds the set for points of a given scale.
        slack: The loss of accuracy allowed beyond a closed form's.
    """

    name: str
    make: object
    shape: tuple
    convex: bool = True
    slack: float = 1

    @property
    def set(self):
        return self.make(1.0)

    def points(self, rng, *batch):
        return rng.normal(size=(*batch, *self.shape))


ROTATION = ortho_group.rvs(3, random_state=0)
INF = np.inf

CASES = [
    Case("exp", lambda s: jc.ExpCone(), (3,)),
    Case("exp-dual", lambda s: jc.ExpCone(order="mosek").dual, (3,)),
    Case("entropy", lambda s: jc.RelativeEntropyCone(), (3,)),
    Case("second-order", lambda s: jc.SecondOrderCone(), (4,)),
    Case("rotated", lambda s: jc.RotatedCone(), (4,)),
    Case("capped", lambda s: jc.CappedRotatedCone(0.3 * s), (4,)),
    Case("transformed", lambda s: jc.Transformed(jc.SecondOrderCone(), ROTATION), (3,)),
    Case("nonnegative", lambda s: jc.NonnegativeCone(), (4,)),
    Case("box", lambda s: jc.Box(np.array([-INF, 0.1, -1]) * s, 0.5 * s), (3,)),
    Case("psd", lambda s: jc.PSDCone(), (3, 3)),
    Case(
        "eigenvalue-box",
        lambda s: jc.EigenvalueBox(np.array([0.4, -0.2]) * s, 0.9 * s),
        (2, 2),
        convex=False,
    ),
]
