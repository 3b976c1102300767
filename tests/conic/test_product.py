import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
import scs
from numpy.testing import assert_allclose, assert_array_equal

import jaxcones as jc
from tests.helpers import hermitian

R2 = 2**0.5


def run_scs(data, cones):
    return scs.SCS(data, cones, eps_abs=1e-10, eps_rel=1e-10, verbose=False).solve()


def test_packing_layouts():
    x = np.array([[1, 2, 4], [2, 3, 5], [4, 5, 6]])
    assert_allclose(jc.pack_symmetric(x), [1, 2 * R2, 4 * R2, 3, 5 * R2, 6])
    assert_allclose(jc.pack_symmetric(x, layout="clarabel"), [1, 2 * R2, 3, 4 * R2, 5 * R2, 6])
    assert_allclose(jc.pack_symmetric([[1, 2 - 3j], [2 + 3j, 4]]), [1, 2 * R2, 3 * R2, 4])
    with pytest.raises(ValueError, match=r"n\(n \+ 1\)/2.*\(4,\)"):
        jc.unpack_symmetric(np.ones(4))


@pytest.mark.parametrize("layout", ["scs", "clarabel"])
@pytest.mark.parametrize("kind", [float, complex])
def test_packing_is_an_isometry(rng, layout, kind):
    x = hermitian(rng, (2, 4, 4), kind)
    packed = jc.pack_symmetric(x, layout=layout)
    assert_allclose(packed[0] @ packed[1], np.vdot(*x).real)
    assert_allclose(jc.unpack_symmetric(packed, layout=layout, complex=kind is complex), x)


@pytest.mark.long
def test_a_solution_of_a_cvxpy_problem_is_a_moreau_pair(rng):
    x, X, Y = cp.Variable(4), cp.Variable((3, 3), PSD=True), cp.Variable((2, 2), PSD=True)
    objective = (
        cp.norm(x - rng.normal(size=4))
        + cp.log_sum_exp(x)
        + cp.norm(X - rng.normal(size=(3, 3)), "fro")
    )
    constraints = [
        cp.PowCone3D(x[0], x[1], x[2] + 1, 0.3),
        cp.trace(Y) == x[3] + 1,
        Y[0, 1] >= X[0, 0],
    ]
    problem = cp.Problem(cp.Minimize(objective), constraints)
    data, chain, _ = problem.get_problem_data(cp.SCS)
    result = chain.solve_via_data(problem, data, solver_opts={"eps_abs": 1e-9, "eps_rel": 1e-9})
    cone, s, y = jc.Product.from_scs(data["dims"]), result["s"], result["y"]
    assert_allclose(cone.project(s - y), s, atol=1e-7)
    assert_allclose(cone.dual.project(y - s), y, atol=1e-7)


def test_projection_agrees_with_scs_whatever_the_order_of_the_keys(rng):
    cones = {"p": [0.3, -0.6, 0.8], "ed": 1, "ep": 2, "cs": [2], "s": [2, 1, 4, 2], "q": [3, 1, 3]}
    cones |= {"bu": [1.0, 2.0], "bl": [-1.0, 0.5], "l": 2, "z": 1}
    cone = jc.Product.from_scs(cones)
    identity = scipy.sparse.identity(cone.size, format="csc")
    for x in rng.normal(size=(3, cone.size)):
        expected = run_scs({"P": identity, "c": -x, "A": -identity, "b": 0 * x}, cones)["x"]
        assert_allclose(cone.project(x), expected, atol=1e-7)


@pytest.mark.long
def test_the_limiting_power_cones(rng):
    x = rng.normal(size=(40, 4, 3)) * 10.0 ** rng.uniform(-2, 2, (40, 4, 3))
    expected = np.maximum(x, 0)
    for block, own in enumerate([0, 1, 0, 1]):  # This entry bounds |z|, and the other is free ≥ 0.
        t, z = x[:, block, own], x[:, block, 2]
        rays = np.maximum(t + z, 0) / 2, np.maximum(t - z, 0) / 2
        expected[:, block, own], expected[:, block, 2] = rays[0] + rays[1], rays[0] - rays[1]
    cone = jc.Product.from_scs({"p": [1.0, 0, -1, -0.0]})
    for own in cone, cone.dual:
        assert_allclose(own.project(x.reshape(40, 12)), expected.reshape(40, 12), atol=1e-13)


@pytest.mark.long
def test_clarabels_rows_are_read_as_cvxpy_lays_them_out(rng):
    X, x = cp.Variable((4, 4), symmetric=True), cp.Variable()
    constraints = [X >> 0, x >= 1, X[:3, :3] >> -np.eye(3), X << 2 * np.eye(4)]
    problem = cp.Problem(cp.Minimize(x + cp.trace(hermitian(rng, (4, 4), float) @ X)), constraints)
    data, chain, _ = problem.get_problem_data(cp.CLARABEL)
    result = chain.solve_via_data(problem, data)
    cone = jc.Product.from_scs(data["dims"], layout="clarabel")
    slack, multipliers = np.array(result.s), np.array(result.z)
    assert cone.contains([slack, multipliers], rtol=1e-8).all()
    assert not jc.Product.from_scs(data["dims"]).contains([slack, multipliers], rtol=1e-2).any()

    slack = rng.normal(size=cone.size)
    expected = [np.maximum(slack[:1], 0)]
    for packed in np.split(slack[1:], [10, 16]):
        values, vectors = np.linalg.eigh(jc.unpack_symmetric(packed, layout="clarabel"))
        nearest = vectors * np.maximum(values, 0) @ vectors.T
        expected.append(jc.pack_symmetric(nearest, layout="clarabel"))
    assert_allclose(cone.project(slack), np.concatenate(expected), atol=1e-13)


def test_spectral_keys_follow_in_scs_order(rng):
    dims = {
        "sl_k": [1],
        "sl_n": [2],
        "ell1": [2],
        "nuc_n": [1],
        "nuc_m": [2],
        "d": [1],
        "f": 1,
        "pnd": [],
    }
    parts = [
        jc.ZeroCone(),
        jc.LogDetCone(1),
        jc.NuclearNormCone(2, 1),
        jc.L1NormCone(),
        jc.SumLargestEigenvaluesCone(2, 1),
    ]
    assert jc.Product.from_scs(dims) == jc.Product(zip(parts, [1, 3, 3, 3, 4], strict=True))


def test_blocks_of_one_kind_share_a_batch_and_keep_their_own_parameters(rng):
    radii, x = rng.uniform(0.1, 1, (3, 4)), rng.normal(size=(4, 9))

    @jax.jit
    def project(radii):
        blocks = [block for r in radii for block in [(jc.L2Ball(r), 2), (jc.Box(0, r[0]), 1)]]
        product = jc.Product(blocks)
        assert len(product.groups) == 2 and not isinstance(product, jc.Cone)
        return product.project(x), product.linear_min(x).objective

    blocks = x.reshape(4, 3, 3)
    lengths = np.linalg.norm(blocks[..., :2], axis=-1)
    balls = blocks[..., :2] * np.minimum(1, radii.T / lengths)[..., None]
    boxes = np.clip(blocks[..., 2], 0, radii[:, 0])
    point, least = project(radii)
    assert_allclose(point, np.dstack([balls, boxes]).reshape(4, 9))
    assert_allclose(least, (np.minimum(blocks[..., 2], 0) * radii[:, 0] - lengths * radii.T).sum(1))
    radii[1, 2] = -1
    assert_array_equal(np.isnan(project(radii)[0]).all(1), [False, False, True, False])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.Product.from_scs({"l": 1, "gp": [[0.5, 0.5]]}), "'gp'"),
        (lambda: jc.Product.from_scs({"l": 2, "ep": 1}).project(np.ones(4)), "length 5, but got 4"),
        (lambda: jc.Product.from_scs({"q": [2.5]}), "under 'q'"),
        (lambda: jc.Product.from_scs({"nuc_m": [2]}), "'nuc_n'"),
        (lambda: jc.Product.from_scs({"p": [1.5]}), r"\|p\| ≤ 1.*1.5"),
        (lambda: jc.Product.from_scs({"l": 1}, layout="mosek"), "'scs' or 'clarabel'.*'mosek'"),
        (lambda: jc.Product.from_scs({"cs": [2]}, layout="clarabel"), "only SCS has the cone 'cs'"),
        (lambda: jc.Product([jc.Simplex()]), "length of Simplex"),
        (lambda: jc.Product([(jc.ExpCone(), 4)]), "3 entries"),
        (lambda: jc.Product([(jc.PSDCone(), 4)]), r"n\(n \+ 1\)/2"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
