"""Projections in mpmath, by the plainest method for each set. They share no code with ours."""

import mpmath as mp
import numpy as np

DIGITS = 90


def evaluate(reference, points, *args):
    with mp.workdps(DIGITS):
        rows = [reference([mp.mpf(float(c)) for c in point], *args) for point in points]
        return np.array([[float(c) for c in row] for row in rows])


def jacobian(reference, point, *args):
    """Central differences whose error is far below float64's."""
    with mp.workdps(DIGITS):
        point, step = [mp.mpf(float(c)) for c in point], mp.mpf(10) ** -20
        columns = []
        for j in range(len(point)):
            ahead, behind = (
                reference([c + s * step * (i == j) for i, c in enumerate(point)], *args)
                for s in (1, -1)
            )
            columns.append(
                [float((a - b) / (2 * step)) for a, b in zip(ahead, behind, strict=True)]
            )
        return np.array(columns).T


def bisect(increasing, low, high, steps=170):
    for _ in range(steps):
        middle = (low + high) / 2
        low, high = (middle, high) if increasing(middle) < 0 else (low, middle)
    return (low + high) / 2


def exponential(v):
    """Friberg's Theorems 3.1 and 4.2 as they stand."""
    x, y, z = v
    if y > 0 and z > 0 and x <= y * mp.log(z / y):
        return v
    if x > 0 and z < 0 and y <= x * (1 + mp.log(-z / x)):
        return [0, 0, 0]
    if x <= 0 and y <= 0:
        return [x, 0, max(z, 0)]

    def h(r):
        return ((r - 1) * x + y) * mp.exp(r) - (x - r * y) * mp.exp(-r) - z * (r * r - r + 1)

    low, high = 1 - y / x if x > 0 else None, x / y if y > 0 else None
    low = min(high, 0) - 2000 if low is None else low
    high = max(low, 0) + 2000 if high is None else high
    r = bisect(h, max(low, min(high, 0) - 2000), min(high, max(low, 0) + 2000))
    ray = [r, 1, mp.exp(r)]
    length = mp.fdot(v, ray) / mp.fdot(ray, ray)
    return [length * c for c in ray]


def second_order(v):
    t, radius = v[0], mp.norm(v[1:])
    if radius <= abs(t):
        return v if t > 0 else [0] * len(v)
    return [(t + radius) / 2, *((t + radius) / 2 * c / radius for c in v[1:])]


def rotated(v):
    def turn(v):
        return [(v[0] + v[1]) / mp.sqrt(2), (v[0] - v[1]) / mp.sqrt(2), *v[2:]]

    return turn(second_order(turn(v)))


def capped(v, cap):
    """Bisects on the multiplier μ of the paraboloid."""
    u, free = mp.mpf(cap), rotated(v)
    if free[1] <= u:
        return free
    y, squared = v[0], mp.fdot(v[2:], v[2:])
    if squared <= 2 * u * y:
        return [y, u, *v[2:]]
    log_mu = bisect(
        lambda t: 2 * u * (y + mp.exp(t)) - squared * (u / (u + mp.exp(t))) ** 2,
        mp.log(u) - 200,
        mp.log(mp.norm(v)) + 2,
    )
    mu = mp.exp(log_mu)
    return [y + mu, u, *(c * u / (u + mu) for c in v[2:])]


def eigenvalue_map(matrix, fun):
    """Applies `fun` to the descending eigenvalues of an mpmath matrix."""
    values, vectors = mp.eigh(matrix)
    return vectors * mp.diag(fun(list(values)[::-1])[::-1]) * vectors.H


def lifted(fun, x, *moves):
    """The lift of `fun` at x, or its derivative along one move, or its second along two."""

    def differentiate(matrix, moves):
        if not moves:
            return eigenvalue_map(matrix, fun)
        step = mp.matrix(moves[0].tolist()) * mp.mpf(10) ** -25
        ahead, behind = (differentiate(matrix + s * step, moves[1:]) for s in (1, -1))
        return (ahead - behind) * mp.mpf(10) ** 25 / 2

    with mp.workdps(DIGITS if moves else 30):
        result = differentiate(mp.matrix(np.asarray(x).tolist()), moves)
        result = np.array(result.tolist(), dtype=complex)
        return result if np.iscomplexobj(x) else result.real


def power(v, alpha):
    return generalized_power(v, [mp.mpf(alpha), 1 - mp.mpf(alpha)])


def generalized_power(v, alpha):
    """Bisects on the logarithm of the ratio in which ‖z‖ splits between the cone and its polar."""
    x, z, alpha = v[: len(alpha)], v[len(alpha) :], [mp.mpf(a) / mp.fsum(alpha) for a in alpha]
    if (size := mp.norm(z)) == 0:
        return [*(max(entry, 0) for entry in x), *z]

    def point(log_ratio):
        r, mu = size / (1 + mp.exp(-log_ratio)), size / (1 + mp.exp(log_ratio))
        return [_raised(entry, a * r * mu) for entry, a in zip(x, alpha, strict=True)], r

    def deficit(log_ratio):
        raised, r = point(log_ratio)
        return mp.log(r) - mp.fdot(alpha, map(mp.log, raised))

    raised, r = point(bisect(deficit, mp.mpf(-400), mp.mpf(400), 130))
    return [*raised, *(entry * r / size for entry in z)]


def _raised(x, product):
    """The positive root of a·(a − x) = product."""
    root = mp.sqrt(x * x + 4 * product)
    return (x + root) / 2 if x > 0 else 2 * product / (root - x)


def permutahedron(x, vertex):
    """By SciPy's isotonic regression, in float64."""
    from scipy.optimize import isotonic_regression

    order, point = np.argsort(x), np.empty(len(x))
    point[order] = x[order] - isotonic_regression(x[order] - np.sort(vertex)).x
    return point
