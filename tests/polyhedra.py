"""Random and degenerate polyhedra, and exact solvers to compare with."""

import daqp
import numpy as np
from scipy.optimize import linprog

KINDS = ["random", "equalities", "repeated", "scaled", "one point", "integer", "cone"]


def polyhedron(rng, kind, m, n):
    """Rows that a descending point meets. Some entries of that point are tied."""
    A = rng.normal(size=(m, n))
    point = np.sort(np.round(4 * rng.normal(size=n)) / 4)[::-1]
    slack = rng.uniform(0, 1, m)
    if kind == "equalities":
        A[1 : m // 2 * 2 : 2] = -A[0 : m // 2 * 2 : 2]
        slack[: m // 4 * 2 + 2] = 0
    elif kind == "repeated":
        A[1], A[2], A[-1], slack[:4] = A[0], 3 * A[0], 0, 0
    elif kind == "one point":
        slack[:] = 0
    elif kind == "integer":
        A, slack = np.round(A), np.round(slack)
    elif kind == "cone":
        point[:], slack[:] = 0, 0
    scales = 10 ** rng.uniform(-4, 4, m) if kind == "scaled" else np.ones(m)
    return A * scales[:, None], (A @ point + slack) * scales


def polyhedra(rng, count, m, n):
    pairs = [polyhedron(rng, KINDS[i % len(KINDS)], m, n) for i in range(count)]
    return tuple(map(np.array, zip(*pairs, strict=True)))


def descending(A, b, gap=0):
    """The same rows, and those that put the entries in order."""
    n = A.shape[1]
    return np.vstack([A, np.diff(np.eye(n), axis=0)]), np.append(b, np.full(n - 1, -gap))


def unit(A, b):
    lengths = np.linalg.norm(A, axis=1)
    return A[lengths > 0] / lengths[lengths > 0, None], b[lengths > 0] / lengths[lengths > 0]


def nearest(A, b, w):
    """By DAQP, with the tightest tolerance at which it succeeds."""
    A, b = unit(A, b)
    for tol in 1e-13, 1e-12, 1e-11, 1e-10:
        x, _, flag, _ = daqp.solve(np.eye(len(w)), -np.array(w, float), A, b, primal_tol=tol)
        if flag == 1:
            return x
    raise AssertionError(f"DAQP failed with flag {flag}")


def lowest(A, b, c):
    """The least value by HiGHS, or −inf."""
    result = linprog(c, *unit(A, b), bounds=(None, None), options={"presolve": False})
    assert result.status in (0, 3), result.message
    return result.fun if result.status == 0 else -np.inf
