"""min ½·Σ weights·(x − target)² over a list of blocks, as two proximal maps on their images.

The image of x lists gainsᵢ∘Aᵢ·x for each block. The gains give the rows a norm of 1, and then carry
the root of the block's stiffness, which is ADMM's ρ. One map projects an image onto the blocks'
sets. The other finds the x whose image is near a point and whose objective is low.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcones.layers import maps
from jaxcones.layers.blocks import Block
from jaxcones.matrix.eigenvalues import PSDCone
from jaxcones.numerics.arrays import divide, epsilon, largest, matmul, total
from jaxcones.numerics.conjugate import conjugate_gradients
from jaxcones.numerics.entrywise import decided
from jaxcones.numerics.singular import svd


class Problem(NamedTuple):
    """One item's problem.

    Attributes:
        weights: At most 1, or None if all are 1.
        held: A block on x itself, which the second map keeps exactly.
        norms: For each block, the gains that give its rows a norm of 1.
        lengths: The rows' norms after that. Some fall short in a set that takes one scale.
        equations: For each block, the entries that its set fixes.
        gains: The norms with the stiffness.
        spectrum: The squared singular values and right vectors of the matrices' rows, stacked.
        unit: The length that counts as 1, and its inverse.
    """

    target: Array
    weights: Array | None
    held: Block | None
    blocks: tuple[Block, ...]
    norms: tuple[Array, ...]
    lengths: tuple[Array, ...]
    equations: tuple[Array, ...]
    gains: tuple[Array, ...]
    stiffness: Array
    spectrum: tuple[Array, Array] | None
    unit: tuple[Array, Array] | None

    @classmethod
    def of(cls, blocks: list[Block], target: Array, weights: Array | None) -> "Problem":
        """The problem with all stiffnesses 1. The scales that it chooses have no derivative."""
        held = None
        if all(block.map is None for block in blocks) and len(blocks) > 1:
            fits = (b for b in blocks if b.offset is None and (weights is None or b.set.separable))
            held = next(fits, None)
        blocks = [block for block in blocks if block is not held]
        ones = jnp.ones(len(blocks), target.dtype)
        problem = cls(target, weights, held, tuple(blocks), (), (), (), (), ones, None, None)
        fixed = lax.stop_gradient(problem)
        norms, lengths = zip(*(_norms(b, fixed.metric()) for b in fixed.blocks), strict=True)
        problem = problem._replace(
            norms=norms,
            lengths=lengths,
            equations=tuple(block.equations() for block in fixed.blocks),
        ).with_stiffness(ones)
        if weights is not None or any(callable(block.map) for block in blocks):
            return problem
        pairs = zip(fixed.blocks, problem.gains, strict=True)
        if not (rows := [b.map * gains[:, None] for b, gains in pairs if b.map is not None]):
            return problem
        stacked = jnp.concatenate(rows)
        _, values, vectors = svd(jnp.where(jnp.isfinite(stacked), stacked, 0))
        return problem._replace(spectrum=(values**2, vectors))

    @property
    def is_diagonal(self) -> bool:
        """Whether every block is on x itself."""
        return not self.mapped().any()

    def metric(self) -> Array:
        """The weights, with the least positive one in place of 0."""
        if self.weights is None:
            return jnp.ones_like(self.target)
        weights = lax.stop_gradient(self.weights)
        return jnp.where(weights > 0, weights, jnp.where(weights > 0, weights, 1).min())

    def mapped(self) -> np.ndarray:
        """Which blocks have a map."""
        return np.array([block.map is not None for block in self.blocks])

    def groups(self) -> Array:
        """Which pairs of blocks share their stiffness: those that one factorisation serves."""
        mapped = self.mapped()
        shared = np.eye(len(mapped), dtype=bool) | np.outer(mapped, mapped) & bool(self.spectrum)
        return jnp.asarray(shared, self.target.dtype)

    def softness(self) -> Array:
        """The factors that give an image's rows a norm of 1."""
        return jnp.concatenate(self.norms) / jnp.concatenate(self.gains)

    def with_stiffness(self, stiffness: Array) -> "Problem":
        """The same solution by other maps. An equation is stiffer, since it always binds."""
        boost = (1e4 if epsilon(self.target) < 1e-10 else 1e2) ** 0.5
        gains = []
        for i, (block, norms) in enumerate(zip(self.blocks, self.norms, strict=True)):
            if self.is_diagonal or block.map is not None:
                norms = jnp.where(self.equations[i], boost * norms, norms)
            gains.append(norms * jnp.sqrt(stiffness[i]))
        return self._replace(stiffness=stiffness, gains=tuple(gains))

    def split(self, image: Array) -> list[Array]:
        """Each block's part."""
        return jnp.split(image, np.cumsum([len(norms) for norms in self.norms])[:-1])

    def spread(self, values: Array) -> Array:
        """One value for each block, repeated along its part of an image."""
        pairs = zip(values, self.norms, strict=True)
        return jnp.concatenate([jnp.broadcast_to(value, norms.shape) for value, norms in pairs])

    def image(self, x: Array) -> Array:
        """gains∘A·x."""
        pairs = zip(self.blocks, self.gains, strict=True)
        return jnp.concatenate([gains * maps.apply(block.map, x) for block, gains in pairs])

    def adjoint(self, image: Array) -> Array:
        """The transpose of `image`."""
        parts = zip(self.blocks, self.gains, self.split(image), strict=True)
        first, *rest = (maps.apply_adjoint(b.map, g * y, self.target) for b, g, y in parts)
        return sum(rest, first)

    def weighed(self, x: Array) -> Array:
        """weights∘x."""
        return x if self.weights is None else self.weights * x

    def normal(self, source: Array) -> tuple[Array, Array]:
        """A source less its projection, which is the multiplier, and the worst set's status."""
        up, down = self.unit or (1, 1)
        normals, codes = [], []
        for block, gains, part in zip(self.blocks, self.gains, self.split(source), strict=True):
            # The semidefinite cone is the same after X → DXD, which its gains are.
            if type(block.set) is PSDCone and block.map is None and self.weights is not None:
                offset = None if block.offset is None else gains * block.offset
                normal, status = Block(block.set, block.image, None, offset).displacement(part * up)
                normals.append(normal * down)
            else:
                normal, status = block.displacement(part * (1 / gains) * up)
                normals.append(normal * down * gains)
            codes.append(status)
        return jnp.concatenate(normals), functools.reduce(jnp.maximum, codes)

    def nearest(self, point: Array, guess: Array, image: Array) -> tuple[Array, Array, Array]:
        """The x with the least objective + ½‖image of x − point‖², `held`'s multiplier and status.

        It corrects a guess, whose image is given, so an inexact solve moves no fixed point.
        """
        zero, no_fault = jnp.zeros_like(guess), jnp.int32(0)
        if not self.is_diagonal:
            right = self.weighed(self.target - guess) + self.adjoint(point - image)
            return guess + self._solve(right), zero, no_fault
        diagonal = self._diagonal()
        free = (self.weighed(self.target) + self.adjoint(point)) * (1 / diagonal)
        if self.held is None:
            return free, zero, no_fault
        up, down = self.unit or (1, 1)
        x, status = self.held.project(*decided(free * up))
        return x * down, diagonal * (free - x * down), status

    def exactly_nearest(self, point: Array) -> Array:
        """`nearest` without a guess, and with derivatives."""
        if self.is_diagonal:
            return self.nearest(point, self.target, point)[0]
        fixed = lax.stop_gradient(self)
        right = self.weighed(self.target) + self.adjoint(point)
        return lax.custom_linear_solve(
            self._hessian, right, lambda _, right: fixed._solve(right, exactly=True), symmetric=True
        )

    def _hessian(self, x: Array) -> Array:
        return self.weighed(x) + self.adjoint(self.image(x))

    def _diagonal(self) -> Array:
        """The part of the Hessian that the objective and the blocks on x itself make."""
        pairs = zip(self.blocks, self.gains, strict=True)
        own = self.weighed(jnp.ones_like(self.target))
        return sum((gains**2 for block, gains in pairs if block.map is None), own)

    def _solve(self, right: Array, exactly: bool = False) -> Array:
        eps = epsilon(right)
        if self.spectrum is None:
            rtol, diagonal = eps ** (0.8 if exactly else 0.5), self._diagonal()
            diagonal = jnp.where(diagonal > 0, diagonal, self.metric())
            return conjugate_gradients(self._hessian, right, rtol, 20 + 4 * len(right), diagonal)
        (shift, values), vectors = self._eigenvalues(), self.spectrum[1]
        along = matmul(right, vectors)
        if vectors.shape[1] == len(right):
            return matmul(along / (shift + values), vectors.T)
        shift *= self.lag()
        return (right - matmul(along * (values / (shift + values)), vectors.T)) * (1 / shift)

    def _eigenvalues(self) -> tuple[Array, Array]:
        """The Hessian is shift·I + V·diag(values)·Vᵀ."""
        assert self.spectrum is not None
        mapped = self.mapped()
        shift = 1 + total(jnp.where(mapped, 0, self.stiffness))
        return shift, self.stiffness[int(mapped.argmax())] * self.spectrum[0]

    def lag(self) -> Array | float:
        """How much too short a step may be. Rounding in the stiff rows would undo a longer one."""
        if self.spectrum is None or self.spectrum[1].shape[1] == len(self.target):
            return 1.0
        shift, values = self._eigenvalues()
        return jnp.maximum(16 * epsilon(values) * largest(values) / shift, 1)


def _norms(block: Block, metric: Array) -> tuple[Array, Array]:
    """Gains that bring the rows near norm 1 for the variable √metric∘x, and the norms then."""
    rows = maps.row_norms(block.map, lax.rsqrt(metric))
    if block.map is None and not block.set.separable:
        logs = jnp.log(metric).reshape(-1, *block.image.shape)
        fit = jnp.full_like(logs, logs.mean())
        if type(block.set) is PSDCone:  # The best fit of the form dᵢ·dⱼ.
            means = (0.5 * (logs + logs.mT)).mean(-1, keepdims=True)
            fit = means + means.mT - fit
        gains = jnp.exp(0.5 * fit).ravel()
    else:
        shared = block.shared(rows)
        gains = divide(1.0, jnp.where(shared > 0, shared, largest(shared)))
    return gains, jnp.where(rows > 0, rows * gains, 1)
