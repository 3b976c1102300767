"""Polyhedra and affine sets whose rows, columns, blocks and starts differ in scale.

Entries have few bits and scales are powers of two, so a degenerate set stays so in float32.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

import jaxcones as jc
from tests import polyhedra
from tests.convergence.runner import Family, Outcomes

KINDS = ["random", "equalities", "repeated", "degenerate", "sparse", "cone", "empty"]
SCALINGS = ["columns", "rows", "start", "blocks", "all"]


class Problem(NamedTuple):
    """Ax ≤ b, a start, and `plain`: the same A and b before `columns` and the rows were scaled."""

    A: np.ndarray
    b: np.ndarray
    start: np.ndarray
    solvable: bool
    plain: tuple[np.ndarray, np.ndarray]
    columns: np.ndarray


def _coarse(values, steps):
    return np.round(values * steps) / steps


def _scales(rng, count, decades):
    """Powers of two from 1 to 10^decades, with both ends; half the time nothing between them."""
    parts = rng.permutation(np.append([0, 1], rng.uniform(size=count - 2)))
    return 2 ** np.round((np.round(parts) if rng.integers(2) else parts) * decades * np.log2(10))


def draw(rng, kind, scaling, m, n, decades):
    A, point = _coarse(rng.normal(size=(m, n)), 64), _coarse(rng.normal(size=n), 16)
    slack, start = _coarse(rng.uniform(0.1, 1, m), 64), 2 * rng.normal(size=n)
    rows, columns = np.ones(m), np.ones(n)
    if scaling in ("rows", "all"):
        rows = _scales(rng, m, decades)
    if scaling in ("columns", "all"):
        columns = _scales(rng, n, decades)
        start /= [1, columns, columns.max()][rng.integers(3)]
    if scaling == "start":
        start *= 10.0**decades
    if scaling == "blocks":
        A[: m // 2, n // 2 :] = A[m // 2 :, : n // 2] = 0
        columns[: n // 2] = 2 ** np.round(decades * np.log2(10))
        start /= columns

    pairs = max(1, min(m, n) // 4)
    if kind == "equalities":
        A[pairs : 2 * pairs], slack[: 2 * pairs] = -A[:pairs], 0
    elif kind == "repeated":
        A[1], A[2], A[-1], slack[:3] = A[0], 3 * A[0], 0, 0
    elif kind == "degenerate":
        slack[: 3 * m // 4] = 0
    elif kind == "sparse":
        A *= rng.uniform(size=(m, n)) < 3 / n
        A[: m // 2], point, slack[: m // 2] = -np.eye(m // 2, n), np.maximum(point, 0), 0
    elif kind == "cone":
        point[:], slack[:] = 0, 0
    elif kind == "empty":
        # By a margin that shows beside the rounding of a row at the start.
        A[2], slack[2] = -A[0] - 2 * A[1], -4 - _coarse(np.abs(start * columns).sum() / 64, 64)
    b = A @ point + slack
    return Problem(A * columns * rows[:, None], b * rows, start, kind != "empty", (A, b), columns)


def _problems(rng, dtype, m, n, decades, count, kinds=KINDS):
    """Every pair of a kind and a scaling in turn, with the numbers rounded to `dtype`."""
    turns = rng.integers(1000) + np.arange(count)
    problems = [draw(rng, kinds[i % len(kinds)], SCALINGS[i % 5], m, n, decades) for i in turns]
    A, b, start = (np.array([p[k] for p in problems], dtype) for k in range(3))
    return problems, A, b, start


def _on_face(N, h, target):
    """The projection onto Nx = h, its multipliers, and a basis of the directions along the face."""
    if not len(N):
        return target, h, np.eye(len(target))
    # With sorted rows and pivoted columns, a QR factorisation keeps the digits of small rows.
    order = np.argsort(-np.abs(N).max(0))
    q, r, pivots = qr(N.T[order], pivoting=True)
    q, r, k = q[np.argsort(order)], r[: len(N)], len(N)
    x = q[:, k:] @ (target @ q[:, k:])
    for _ in range(2):
        x = x + q[:, :k] @ solve_triangular(r, (h - N @ x)[pivots], trans="T")
    return x, solve_triangular(r, (target - x) @ q[:, :k])[np.argsort(pivots)], q[:, k:]


def exact_projection(A, b, target):
    """In float64, by a dual method that factorises each face and checks the KKT conditions."""
    A, b = polyhedra.unit(A.astype(float), b.astype(float))
    target, face = target.astype(float), []
    while True:
        x, multipliers, _ = _on_face(A[face], b[face], target)
        assert (multipliers >= -1e-9 * np.abs(multipliers).max(initial=0)).all()
        inherited = np.abs(target).max() * (len(face) < len(x))  # A vertex forgets the target.
        noise = np.abs(x) + 1e-4 * np.abs(x).max() + 1e-4 * inherited
        excess = np.where(A @ x - b > 1e-12 * (np.abs(A) @ noise + np.abs(b)), A @ x - b, 0)
        excess[face] = 0
        while excess.any():
            row = excess.argmax()
            _, weights, along = _on_face(A[face], np.zeros(len(face)), A[row])
            free, gain = A[row] @ along, 1 + np.abs(weights).sum()
            independent = np.linalg.norm(free) > 1e-14 * gain
            if independent or A[row] @ x - b[row] > 1e-12 * gain * (np.abs(A[face]) @ noise).max():
                break
            excess[row] = 0  # The face implies this row, but for rounding.
        else:
            return x
        shortfall = excess[row]
        while True:
            ratios = np.full(len(face), np.inf)
            np.divide(multipliers, weights, out=ratios, where=weights > 1e-14 * gain)
            length = ratios.min(initial=np.inf)
            if independent and shortfall <= length * (free @ free):
                face.append(row)
                break
            assert length < np.inf, "the polyhedron is empty"
            shortfall -= length * (free @ free)
            multipliers = np.delete(multipliers - length * weights, ratios.argmin())
            del face[ratios.argmin()]
            _, weights, along = _on_face(A[face], np.zeros(len(face)), A[row])
            free, independent = A[row] @ along, True


def _violation(A, b, x):
    """Row by row on its own scale, as a part of twice the default `tol`."""
    allowed = 2 * np.finfo(x.dtype).eps ** 0.8
    A, b, x = (a.astype(float) for a in (A, b, x))
    return np.max((A @ x - b) / (np.abs(A) @ np.abs(x) + np.abs(b) + 1e-300)) / allowed


def _distance(x, exact, start):
    """As a part of the error that `CONVERGED` allows."""
    eps, norm = float(np.finfo(x.dtype).eps), np.linalg.norm
    return norm(x - exact) / (4 * eps**0.5 * norm(exact) + eps ** (2 / 3) * norm(start))


def _judge(solution, solvable, error):
    """Calls `error(i, x)` for the solvable problems that are said to have converged."""
    status, x = np.asarray(solution.status), np.asarray(solution.x)
    said = (status == jc.Status.CONVERGED) & solvable
    return Outcomes(status, [error(i, x[i]) if said[i] else 0 for i in range(len(x))], solvable)


def project(rng, dtype, size, decades, count):
    problems, A, b, start = _problems(rng, dtype, 2 * size, size, decades, count)

    def error(i, x):
        exact = exact_projection(A[i], b[i], start[i])
        return max(_violation(A[i], b[i], x), _distance(x, exact, start[i]))

    solution = jc.Polyhedron(A, b).project_with_info(start)
    return _judge(solution, np.array([p.solvable for p in problems]), error)


def two_levels(rng, dtype, size, decades, count):
    """Columns near 1 and huge ones, with x and the slacks near 1: each row nearly cancels."""
    huge = rng.permuted(np.arange(size) < rng.integers(1, size, (count, 1, 1)), axis=2)
    A = (rng.normal(size=(count, 2 * size, size)) * 10.0 ** (decades * huge)).astype(dtype)
    b = (A @ rng.normal(size=(count, size, 1)))[..., 0] + rng.uniform(0.1, 1, A.shape[:2])
    b = np.nextafter(b.astype(dtype), dtype(np.inf))
    start = 2 * rng.normal(size=(count, size)).astype(dtype)

    def error(i, x):
        exact = exact_projection(A[i], b[i], start[i])
        return max(_violation(A[i], b[i], x), _distance(x, exact, start[i]))

    return _judge(jc.Polyhedron(A, b).project_with_info(start), np.ones(count, bool), error)


def linear_min(rng, dtype, size, decades, count):
    """HiGHS solves the same program in units in which every row and column is near 1."""
    problems, A, b, _ = _problems(rng, dtype, 3 * size, size, decades, count)
    plain = _coarse(rng.normal(size=(count, size)), 1024)
    costs = plain * [p.columns for p in problems]
    least = np.array(
        [
            polyhedra.lowest(*p.plain, c) if p.solvable else np.inf
            for p, c in zip(problems, plain, strict=True)
        ]
    )

    def error(i, x):
        allowed = np.finfo(dtype).eps ** 0.5 * (np.abs(costs[i]) @ np.abs(x) + 1)
        return max(_violation(A[i], b[i], x), abs(costs[i] @ x - least[i]) / allowed)

    return _judge(jc.Polyhedron(A, b).linear_min(costs.astype(dtype)), np.isfinite(least), error)


def eigenvalues(rng, dtype, size, decades, count):
    """The rows are met by a descending spectrum, and the matrices are diagonal."""
    _, A, _, start = _problems(rng, dtype, size, size, decades, count, ["random", "repeated"])
    member = np.sort(rng.normal(size=(count, size, 1)) / np.abs(A).max((1, 2))[:, None, None], 1)
    b = (A @ member[:, ::-1] + np.abs(A) @ np.abs(member[:, ::-1]) / 16)[..., 0].astype(dtype)
    start = np.sort(start)[:, ::-1]

    def error(i, x):
        exact = exact_projection(*polyhedra.descending(A[i], b[i]), start[i])
        return _distance(np.sort(np.diag(x))[::-1], exact, start[i])

    matrices = start[:, None] * np.eye(size, dtype=dtype)
    solution = jc.EigenvaluePolyhedron(A, b).project_with_info(matrices)
    return _judge(solution, np.ones(count, bool), error)


def affine(rng, dtype, size, decades, count):
    kinds = ["random", "repeated", "cone", "empty"]
    problems, A, b, start = _problems(rng, dtype, 2 * size // 3, size, decades, count, kinds)
    b[(A == 0).all(2)] = 0

    def error(i, x):
        r, pivots = qr(problems[i].plain[0].T, mode="r", pivoting=True)
        rows = pivots[np.abs(np.diag(r)) > 1e-9]
        N, h = polyhedra.unit(A[i, rows].astype(float), b[i, rows].astype(float))
        exact = _on_face(N, h, start[i].astype(float))[0]
        rowwise = max(_violation(A[i], b[i], x), _violation(-A[i], -b[i], x))
        return max(rowwise, _distance(x, exact, start[i]))

    solution = jc.Affine(A, b).project_with_info(start)
    return _judge(solution, np.array([p.solvable for p in problems]), error)


FAMILIES = {
    "polyhedron": Family(project, (6, 30, 200), (0.97, 0.97, 0.95, 0.8), 70),
    "polyhedron-two-levels": Family(two_levels, (6, 30, 200), (0.97, 0.97, 0.97, 0.95), 70),
    "polyhedron-linear-min": Family(linear_min, (6, 30, 100), (0.97, 0.97, 0.95, 0.8), 70),
    "eigenvalue-polyhedron": Family(eigenvalues, (6, 30, 200), (0.97, 0.97, 0.95, 0.8), 40),
    "affine": Family(affine, (6, 30, 300), (0.97, 0.97, 0.95, 0.8), 40),
}
