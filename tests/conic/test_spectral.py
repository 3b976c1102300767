import cvxpy as cp
import mpmath as mp
import numpy as np
import pytest

import jaxcones as jc
from jaxcones.vector.logarithm import LogCone
from tests.helpers import assert_accurate, assert_derivative, assert_nearest, with_spectrum

N = 4


def matrix(v):
    """The symmetric matrix of a packed CVXPY vector."""
    rows, columns = np.triu_indices(N)
    basis = np.zeros((len(rows), N, N))
    for k, (i, j) in enumerate(zip(rows, columns, strict=True)):
        basis[k, i, j] = basis[k, j, i] = 1 if i == j else 0.5**0.5
    return sum(v[k] * basis[k] for k in range(len(rows)))


def log_det(v):
    """X ⪰ L·diag(L)⁻¹·Lᵀ for a triangular L bounds det X below by the product of L's diagonal."""
    L = cp.Variable((N, N))
    block = cp.bmat([[matrix(v[2:]), L], [L.T, cp.diag(cp.diag(L))]])
    return [
        cp.upper_tri(L) == 0,
        block >> 0,
        cp.sum(cp.rel_entr(v[1] * np.ones(N), cp.diag(L))) <= v[0],
    ]


CONES = [
    (
        jc.NuclearNormCone(2, 3),
        7,
        lambda v: [cp.normNuc(cp.reshape(v[1:], (2, 3), order="F")) <= v[0]],
    ),
    (jc.LogDetCone(N), 12, log_det),
    (
        jc.SumLargestEigenvaluesCone(N, 2),
        11,
        lambda v: [cp.lambda_sum_largest(matrix(v[1:]), 2) <= v[0]],
    ),
    (jc.SumLargestEigenvaluesCone(N, N), 11, lambda v: [cp.trace(matrix(v[1:])) <= v[0]]),
]


@pytest.mark.parametrize(("cone", "length", "constraints"), CONES, ids=[repr(c[0]) for c in CONES])
def test_against_cvxpy(rng, cone, length, constraints):
    x = rng.normal(size=(12, length))
    x[:, :2] *= 3
    x[8:] = np.round(x[8:] / 2)
    for point, item in zip(cone.project(x), x, strict=True):
        assert_nearest(point, item, constraints, atol=1e-7)


@pytest.mark.parametrize(
    ("cone", "heads"), [(CONES[1][0], [-1, 0.7]), (CONES[2][0], [0.3])], ids=repr
)
@pytest.mark.long
def test_derivative_at_repeated_eigenvalues(rng, cone, heads):
    spectra = [[3, 3, -1, -1], [1, 1, 1, 1], [5, 1, 1, 1], [2, 2, 2, -4]]
    x = np.hstack([np.tile(heads, (4, 1)), jc.pack_symmetric(with_spectrum(rng, spectra))])
    assert_derivative(cone.project, x, rng.normal(size=x.shape))


def moreau_pairs(rng, count, n):
    """Orthogonal boundary points of `LogCone` and its polar, with entries decades apart."""
    pairs = []
    with mp.workdps(40):
        for _ in range(count):
            level, mu, centre = rng.normal(size=3) * rng.choice([1, 3, 10])
            logs = [mp.mpf(a) for a in centre + rng.normal(size=n) * rng.choice([0.1, 1, 3, 10])]
            primal = mp.exp(level) * np.array([-sum(logs), 1, *map(mp.exp, logs)])
            polar = -mp.exp(mu) * np.array([1, sum(logs) - n, *(mp.exp(-a) for a in logs)])
            pairs.append(np.array([primal, polar]) / mp.norm(list(primal + polar)))
    return np.array(pairs, float).transpose(1, 0, 2)


@pytest.mark.last_digits
@pytest.mark.parametrize("n", [1, 3, 60])
@pytest.mark.long
def test_log_cone_splits_the_sum_of_a_known_pair(rng, dtype, n):
    primal, polar = moreau_pairs(rng, 400, n)
    x = (primal + polar).astype(dtype)
    assert_accurate(LogCone().project(x), primal, x, 16)
    assert_accurate(LogCone().polar.project(x), polar, x, 16)
