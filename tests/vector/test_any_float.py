"""Moreau's conditions on coordinates that Hypothesis picks from the whole promised range."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxcones as jc
from tests.helpers import eps, norms

pytestmark = pytest.mark.last_digits

COORDINATES = st.floats(-1e290, 1e290).map(lambda x: x * (abs(x) > 1e-290))


@pytest.mark.parametrize("cone", [jc.ExpCone(), jc.PowerCone(0.3), jc.RotatedCone()], ids=repr)
@settings(derandomize=True, database=None, deadline=None, max_examples=200)
@given(v=arrays(float, (32, 3), elements=COORDINATES))
@pytest.mark.long(quick=1)
def test_the_parts_add_up_and_are_orthogonal(cone, v):
    size = np.abs(v).max(1, keepdims=True) + 1e-290
    primal, polar = (np.asarray(part.project(v)) / size for part in (cone, cone.polar))
    assert norms(primal + polar - v / size).max() <= 32 * eps(float)
    assert np.abs((primal * polar).sum(1)).max() <= 32 * eps(float)
