"""Batched, differentiable projections onto cones and spectral sets, in pure JAX."""

from jaxcones.core.cones import Cone
from jaxcones.core.sets import Set
from jaxcones.core.solution import Solution, Status
from jaxcones.matrix.eigenvalues import EigenvalueBox, PSDCone
from jaxcones.vector.box import Box, NonnegativeCone
from jaxcones.vector.capped import CappedRotatedCone
from jaxcones.vector.exponential import ExpCone, RelativeEntropyCone
from jaxcones.vector.second_order import RotatedCone, SecondOrderCone
from jaxcones.vector.transformed import Transformed

__all__ = [
    "Box",
    "CappedRotatedCone",
    "Cone",
    "EigenvalueBox",
    "ExpCone",
    "NonnegativeCone",
    "PSDCone",
    "RelativeEntropyCone",
    "RotatedCone",
    "SecondOrderCone",
    "Set",
    "Solution",
    "Status",
    "Transformed",
]
