"""`Set`: the interface of every set, built on the projection of one item."""

import numbers
import warnings
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcones.core.batching import Shape, batch_shape
from jaxcones.core.frameworks import Number
from jaxcones.core.guard import for_each_item, guarded
from jaxcones.core.inputs import as_array, as_parameter, from_working, result_dtype
from jaxcones.core.pytree import Pytree, field_metadata, is_traced
from jaxcones.core.solution import Report, Solution, Status
from jaxcones.numerics.arrays import epsilon
from jaxcones.numerics.scaling import norm

Requirements = Iterator[tuple[Any, str]]


class Set(Pytree):
    """A closed set that points can be projected onto.

    A set is a frozen pytree whose parameters are its leaves. It acts on the last `item_ndim`
    axes of an array; the axes before those are the batch.

    To add a set, subclass this one, annotate its parameters as in a dataclass, and write
    `project` for one finite item. Batching, dtypes, `jit` and the other methods follow:

    >>> class UpperBound(jc.Set):
    ...     bound: float
    ...
    ...     def project(self, x):
    ...         return jnp.minimum(x, self.bound)
    >>> print(UpperBound(1.0).distance([[4, 5], [0, 1]]))
    [5. 0.]
    """

    item_ndim: ClassVar[int] = 1

    def __init_subclass__(cls, **kwargs: Any) -> None:
        if "project" in vars(cls):
            # The subclass wrote the mathematics of one item; the batched method stays ours.
            _adopt_projection(cls)
        super().__init_subclass__(**kwargs)

    def project(self, x: Any) -> Array:
        """The nearest point of the set in the Euclidean or Frobenius norm, for each item.

        An item that holds NaN or infinity gives NaN. Outside `jit`, an iteration that stops
        short warns; inside, `project_with_info` has the status.
        """
        x = self._accept(x)
        if not self._can_fail:
            return _project(self, x)
        point, status = _project_with_status(self, x)
        warn_unless_converged(f"{type(self).__name__}.project", status)
        return point

    def project_with_info(self, x: Any) -> Solution:
        """The projection as a `Solution`, whose `objective` is the distance."""
        return _project_with_info(self, self._accept(x))

    def distance(self, x: Any) -> Array:
        """The distance from each item to the set. Its gradient is finite, and 0 in the set."""
        x = self._accept(x)
        distance, status = _distance(self, x)
        if self._can_fail:
            warn_unless_converged(f"{type(self).__name__}.distance", status)
        return distance

    def contains(self, x: Any, *, rtol: float | None = None) -> Array:
        """Whether each item lies within `rtol` times its own norm of the set.

        The default allows for the rounding of a projection in the item's dtype.
        """
        if rtol is not None and not is_traced(rtol) and not (np.ndim(rtol) == 0 and rtol >= 0):
            raise ValueError(f"rtol must be one number, at least 0, but got {rtol!r}")
        return _contains(self, self._accept(x), rtol)

    # What a set supplies. Each method sees one finite item and that item's parameters, in the
    # working precision. A closed form overrides `_project`; an iteration overrides `_solve`.

    _accepts_complex: ClassVar[bool] = False
    # Whether each entry of the projection depends on the same entry of the point alone.
    _separable: ClassVar[bool] = False
    # Whether the set is known to change when the entries are permuted.
    _positional: ClassVar[bool] = False
    # Whether `_solve` reports a non-finite item by itself, which saves a copy of the batch.
    _screens_itself: ClassVar[bool] = False
    # Whether every member is a Hermitian matrix.
    _hermitian: ClassVar[bool] = False

    def _project(self, x: Array) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must define project(self, x)")

    def _solve(self, x: Array) -> tuple[Array, Report]:
        return self._project(x), Report.exact(x)

    @staticmethod
    def _adapt(project: Callable[..., Array]) -> Callable[..., Array]:
        """Wraps the `project` of a user's subclass."""
        return project

    def _requirements(self, xp: Any, shape: Shape | None) -> Requirements:
        """Pairs (condition, its wording) that the parameters must meet to make a set.

        `xp` is NumPy for concrete parameters, which raise, and `jax.numpy` for traced ones,
        which give NaN. `shape` is an item's shape, or None in the constructor.
        """
        return iter(())

    @property
    def _length(self) -> int | None:
        """The length of a vector, if the set fixes it."""
        return None

    def _check_shape(self, shape: Shape) -> None:
        """Raises `ValueError` unless items of this shape fit the set."""
        if self._length is not None and shape != (self._length,):
            raise self._wrong_shape(shape, f"{self._length} entries")

    def _parts(self, shape: Shape | None) -> list[tuple["Set", Shape | None]]:
        """The sets that this one is built on, each with the shape of its items."""
        return []

    def _nonconvexity(self, shape: Shape) -> str | None:
        """Why the set is not convex, or None if it is convex or may be."""
        parts: Any = self._parts(shape)
        return next(filter(None, (part._nonconvexity(own) for part, own in parts)), None)

    def _as_shifted_psd(self, x: Array) -> tuple[Array, Array] | None:
        """A matrix A and whether the set is A + `PSDCone`, or None if it cannot be."""
        return None

    def _admits(self, x: Array) -> Array:
        """Which entries of an item are legal input."""
        return jnp.isfinite(x)

    def _rounding(self, x: Array) -> float:
        """The relative distance from the set that a projection of `x` may be left with."""
        # Twice the accuracy of a short vector's projection; long sums lose a little more.
        own = 32 * epsilon(x) * max(x.size / 3, 1) ** 0.25
        return max([own, *(part._rounding(x) for part, _ in self._parts(None))])

    @property
    def _can_fail(self) -> bool:
        """Whether a finite item can end with a status other than `CONVERGED`."""
        return any(part._can_fail for part, _ in self._parts(None))

    @property
    def _sized(self) -> bool:
        """Whether `_requirements` depend on the shape of an item."""
        return any(part._sized for part, _ in self._parts(None))

    # Checks, written once for all sets.

    def _constructed(self) -> None:
        for name, metadata in field_metadata(type(self)).items():
            value, what = vars(self).get(name), f"{type(self).__name__}: {name}"
            if "ndim" not in metadata or (
                value is None and getattr(type(self), name).default is None
            ):
                continue
            if isinstance(value, numbers.Real) and not metadata.get("pair"):
                vars(self)[name] = Number(value)
            elif not metadata.get("pair"):
                vars(self)[name] = as_parameter(value, what)
            elif isinstance(value, tuple | list) and len(value) == 2:
                vars(self)[name] = tuple(as_parameter(part, what) for part in value)
            else:
                raise ValueError(f"{what} must be a pair of arrays, but got {value!r:.60}")
        self._check_fields()
        batch_shape(self)
        self._check_parameters(None)

    def _check_fields(self) -> None:
        """Raises `ValueError` unless the static fields and the parameters' shapes fit."""

    def _check_parameters(self, shape: Shape | None) -> None:
        if is_traced(self):
            return
        with np.errstate(all="ignore"):
            for holds, wording in jax.tree.map(np.asarray, self)._requirements(np, shape):
                if not np.all(holds):
                    raise ValueError(f"{type(self).__name__} needs {wording}, but got {self!r}")
        for part, part_shape in self._parts(shape) if shape else ():
            part._check_parameters(part_shape)

    def _accept(self, x: Any) -> Array:
        """`x` as an array. Other checks wait for `check_input`, which runs once per shape."""
        if not isinstance(x, jax.Array):
            x = as_array(x, f"the input of {type(self).__name__}")
        if self._sized:
            check_input(self, x)
            self._check_parameters(x.shape[x.ndim - self.item_ndim :])
        return x

    def _wrong_shape(self, shape: Shape, needed: str) -> ValueError:
        axes = "the last axis" if self.item_ndim == 1 else f"the last {self.item_ndim} axes"
        return ValueError(
            f"{type(self).__name__} acts on {axes} and needs {needed}, "
            f"but got items of shape {shape}"
        )

    def _check_agree(self, first: str, second: str) -> None:
        """Raises unless two fields broadcast against each other."""
        shapes = np.shape(getattr(self, first)), np.shape(getattr(self, second))
        try:
            np.broadcast_shapes(*shapes)
        except ValueError:
            raise ValueError(
                f"{type(self).__name__} needs {first} and {second} to broadcast against each "
                f"other, but got shapes {shapes[0]} and {shapes[1]}"
            ) from None

    def _check_broadcasts(self, length: int, *names: str) -> None:
        """Raises unless each named field holds one value, or one for each of `length` entries."""
        for name in names:
            shape = np.shape(getattr(self, name))
            if shape[-1:] not in ((), (1,), (length,)):
                raise ValueError(
                    f"{type(self).__name__}: {name} has shape {shape}, but its last axis must "
                    f"have length 1 or {length} to fit the input"
                )


def _adopt_projection(cls: Any) -> None:
    """Makes a subclass's `project` the projection of one item."""
    written = vars(cls)["project"]
    if cls._project is not Set._project or cls._solve is not Set._solve:
        return  # It extends a complete set, and may call `super().project`.

    def project_item(self: Set, x: Array) -> Array:
        point = jnp.asarray(written(self, x))
        if point.shape != x.shape:
            raise ValueError(
                f"{cls.__name__}.project must keep an item's shape {x.shape}, "
                f"but gave {point.shape}"
            )
        return point.astype(x.dtype)

    cls._project = cls._adapt(project_item)
    cls._accepts_complex = True
    del cls.project


def check_input(owner: Set, x: Array) -> None:
    """Raises `ValueError` unless the shape and dtype of `x` fit the set."""
    name = type(owner).__name__
    if x.ndim < owner.item_ndim:
        raise ValueError(
            f"{name} needs an array with at least {owner.item_ndim} "
            f"{'axis' if owner.item_ndim == 1 else 'axes'}, but got shape {x.shape}"
        )
    if jnp.iscomplexobj(x) and not owner._accepts_complex:
        raise ValueError(f"{name} needs real input, but got dtype {x.dtype}")
    try:
        check_item(owner, x.shape[x.ndim - owner.item_ndim :])
    except ValueError as error:
        raise ValueError(f"{error} (the input has shape {x.shape})") from None


def check_item(owner: Set, shape: Shape) -> None:
    """Raises `ValueError` unless items of this shape fit the set and its parts."""
    owner._check_shape(shape)
    if 0 in shape:
        raise owner._wrong_shape(shape, "at least one entry")
    for part, part_shape in owner._parts(shape):
        assert part_shape is not None
        check_item(part, part_shape)


def check_set(owner: str, value: Any) -> None:
    """Raises `ValueError` unless `value` is a set."""
    if not isinstance(value, Set):
        is_class = isinstance(value, type) and issubclass(value, Set)
        hint = f"; call the class, as in {value.__name__}(...)" if is_class else ""
        raise ValueError(f"{owner} needs a Set, but got {value!r:.60}{hint}")


def check_vector_set(owner: str, value: Any) -> None:
    """Raises `ValueError` unless `value` is a set of vectors."""
    check_set(owner, value)
    if value.item_ndim != 1:
        raise ValueError(f"{owner} needs a set of vectors, but {value!r} is a set of matrices")


def warn_unless_converged(what: str, status: Array) -> None:
    """Warns of items that stopped short or have no solution, unless `status` is traced."""
    if is_traced(status) or not status.is_fully_addressable:
        return
    codes = np.asarray(status)
    for code in (Status.MAX_ITERATIONS, Status.INFEASIBLE):
        if count := np.count_nonzero(codes == code):
            text = f"{what}: {count} of {codes.size} items ended with {code.name}. {code.message}"
            warnings.warn(text, RuntimeWarning, stacklevel=3)


def solve_item(owner: Set, item: Array) -> tuple[Array, Report]:
    """The guarded projection of one item: finite even where the report says that it failed."""
    return guarded(type(owner)._solve, owner, item)


def _measure(owner: Set, item: Array) -> tuple[Array, Array, Report]:
    """One item's projection, distance and report."""
    point, report = solve_item(owner, item)
    # An infinite entry that the set admits is a mask, and takes no part in the distance.
    present = jnp.isfinite(item)
    distance = norm(jnp.where(present, jnp.where(present, item, 0) - point, 0))
    # Within rounding of the set, the direction to it is noise.
    inside = distance <= owner._rounding(item) * norm(lax.stop_gradient(point))
    return point, jnp.where(inside, lax.stop_gradient(distance), distance), report


@jax.jit
def _project_with_status(owner: Set, x: Array) -> tuple[Array, Array]:
    def one(owner: Set, item: Array) -> tuple[Array, Array]:
        point, report = solve_item(owner, item)
        return from_working(report.blank(point), x), report.status

    check_input(owner, x)
    return for_each_item(one, owner, x)


@jax.jit
def _project(owner: Set, x: Array) -> Array:
    return _project_with_status(owner, x)[0]


@jax.jit
def _project_with_info(owner: Set, x: Array) -> Solution:
    def one(owner: Set, item: Array) -> Solution:
        point, distance, report = _measure(owner, item)
        return report.solution(from_working(point, x), from_working(distance, x))

    check_input(owner, x)
    return for_each_item(one, owner, x)


@jax.jit
def _distance(owner: Set, x: Array) -> tuple[Array, Array]:
    solution = _project_with_info(owner, x)
    return solution.objective, solution.status


@jax.jit
def _contains(owner: Set, x: Array, rtol: Array | None) -> Array:
    def one(owner: Set, item: Array) -> Array:
        _, distance, report = _measure(owner, item)
        if rtol is None:
            allowed: Any = owner._rounding(item) + float(jnp.finfo(result_dtype(x)).eps)
        else:
            allowed = jnp.asarray(rtol).astype(distance.dtype)
        finite = jnp.isfinite(item)
        return (
            (distance <= allowed * norm(jnp.where(finite, item, 0))) & ~report.failed & finite.all()
        )

    check_input(owner, x)
    return for_each_item(one, lax.stop_gradient(owner), lax.stop_gradient(x))
