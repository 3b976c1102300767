"""The accelerator's programs, run on the CPU under rough rounding."""

import bisect
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcones as jc
from jaxcones.vector.logarithm import LogCone
from tests import properties
from tests.accelerator import OTHER_SIZES, as_accelerator
from tests.catalogue import QUICK_CASES, Case
from tests.helpers import eps, norms
from tests.vector import test_huge_bounds, test_section, test_standard

# These are slow to compile, and their branches are those of other cases. The long run has them.
REPEATS = {"affine", "polyhedron", "eigenvalue-polyhedron", "correlation", "condition-number"}
REPEATS |= {"exp-dual", "entropy", "eigenvalues", "singular-values", "nuclear-ball", "low-rank-psd"}
CASES = [case for case in (*QUICK_CASES, *OTHER_SIZES) if case.name not in REPEATS]


def test_the_model_changes_the_program_and_restores_it(rng):
    x = np.float32(rng.uniform(1, 2, (64, 4)))

    def observe():
        program = jax.jit(jc.Simplex().project).lower(x).as_text()
        ulps = np.asarray(jnp.sqrt(x)).view(np.int32) - np.sqrt(x).view(np.int32)
        return "stablehlo.while" in program, set(ulps.flat)

    with as_accelerator():
        # Neither Newton's loop nor those of `stored` are left.
        assert observe() == (False, {-2, -1, 0, 1, 2})
    assert observe() == (True, {0})


@pytest.fixture(scope="class")
def model():
    with as_accelerator():
        yield


@pytest.mark.usefixtures("model")
class TestUnderTheModel:
    @pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
    @pytest.mark.long(quick=["exp]", "psd]", "simplex", "box-section", "monotone]"])
    def test_properties_on_hard_points(self, case, rng):
        for round in range(4):
            properties.check(case, np.float32, rng, 64, round, thorough=False)

    @pytest.mark.parametrize("length", [6, 130])
    @pytest.mark.long(quick=1)
    def test_capped_simplex_against_exact_arithmetic(self, rng, dtype, length):
        """Masks, ties and entries that dwarf the total, with bounds from 0 to inf."""
        x = properties.hard_points(Case("", None, (length,)), rng, 48)
        x += rng.choice([0, 0, 1e4, -1e7, 1e30], (48, 1))
        masks = rng.choice([-np.inf, np.finfo(dtype).min, -1e9], (48, 1))
        x[:, 2:] = np.where(rng.random((48, length - 2)) < 0.2, masks, x[:, 2:])
        upper = rng.choice([0, 1e-6, 0.1, 0.1, 0.5, 1e20, np.inf], x.shape).astype(dtype)
        x, upper[:, :2] = x.astype(dtype), 1
        expected = [capped_simplex(*row, 1.5) for row in zip(x, upper, strict=True)]
        point = np.asarray(jc.CappedSimplex(1.5, upper).project(x))
        assert norms(point - expected).max() <= 8 * eps(dtype)

    @pytest.mark.long
    def test_log_cone_in_float64(self, rng):
        """Its count of steps depends on the dtype."""
        for round in range(2):
            properties.check(
                Case("log", lambda s: LogCone(), (4,)), np.float64, rng, 256, round, False
            )


@pytest.mark.long
@pytest.mark.usefixtures("model")
class TestThresholdsUnderTheModel:
    test_sections = staticmethod(test_section.test_against_exact_arithmetic)
    test_huge_entries = staticmethod(test_standard.test_huge_entries_beside_a_small_total)
    test_long_rows = staticmethod(test_standard.test_long_rows_against_sorting)
    test_a_long_total = staticmethod(test_standard.test_a_long_row_keeps_its_total)
    test_masks = staticmethod(test_standard.test_every_mask_leaves_the_other_entries_as_if_alone)
    test_little_room = staticmethod(test_standard.test_masks_that_leave_too_little_room)
    test_vertices = staticmethod(test_standard.test_derivatives_at_a_vertex_keep_the_total)
    test_ties = staticmethod(
        test_standard.test_a_vertex_with_ties_is_flat_however_the_search_rounds
    )
    test_a_huge_bound = staticmethod(test_huge_bounds.test_a_huge_bound_that_holds_its_entry)
    test_huge_bounds = staticmethod(test_huge_bounds.test_box_cone)


def capped_simplex(x, upper, total):
    """The projection in rational arithmetic, by interpolation between two kinks."""
    upper = [
        Fraction(min(float(u), total)) * bool(a > -np.inf) for a, u in zip(x, upper, strict=True)
    ]
    x = [Fraction(float(a)) if a > -np.inf else Fraction(0) for a in x]

    def point(theta):
        return [min(max(a - theta, 0), u) for a, u in zip(x, upper, strict=True)]

    kinks = sorted({*x, *(a - u for a, u in zip(x, upper, strict=True))})
    right = bisect.bisect(kinks, False, key=lambda theta: sum(point(theta)) < total)
    (low, more), (high, less) = ((k, sum(point(k))) for k in kinks[right - 1 : right + 1])
    return np.array(point(low + (high - low) * (more - Fraction(total)) / (more - less)), float)
