"""Giving a subclass of `Set` the batched methods for the methods on one item that it writes."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.errors import JAXTypeError

from jaxcones.core import calls
from jaxcones.core.solution import Report, Result, Solution


def bind_methods(cls: Any, root: Any) -> None:
    """Each class's `project` and `linear_min` run its own kernel, so `super()` reaches a parent's.

    A class may also write its kernel under the name `project` or `linear_min`. If that overrides a
    method whose kernel has its proper name, callers reach it as written, with their whole input.
    """
    for name in "linear_min", "project":  # The second may take back the first.
        item = f"{name}_item"
        nearest: Any = next((vars(c) for c in cls.__mro__ if {name, item} & vars(c).keys()), {})
        if item in nearest and name not in nearest:
            setattr(cls, name, _batched(name, nearest[item], root))
        elif item not in nearest and callable(written := vars(cls).get(name)):
            _adopt(cls, root, name, written)
        else:
            continue
        if name == "project":
            _forget_shortcuts(cls, root, item in nearest)


def _batched(name: str, kernel: calls.Kernel, root: Any, written: Any = None) -> Any:
    # What was written for the host, or a `linear_min` for a whole batch, is called as it is.
    failures = (JAXTypeError,) if name == "project" else (IndexError, TypeError, ValueError)
    call, excused = getattr(calls, name), failures if written else ()

    def project(self: Any, x: Any) -> Any:
        try:
            return call(kernel, self, x)
        except excused:
            return written(self, x)

    def linear_min(self: Any, c: Any) -> Solution:
        return project(self, c)

    project.__doc__, linear_min.__doc__ = root.project.__doc__, call.__doc__
    return project if name == "project" else linear_min


def _adopt(cls: Any, root: Any, name: str, written: Callable[..., Any]) -> None:
    """Makes a kernel of a method that was written under the batched method's name."""
    inherited: Any = getattr(cls, f"{name}_item", None)
    first = inherited in (None, root.project_item)
    batched = first or (
        hasattr(inherited, "batched") and len(inspect.signature(written).parameters) == 2
    )

    @functools.cache
    def unchanged(kind: type) -> type:
        """The class as an override sees it: its `contains` and the like are still the parent's."""
        return type(kind)(kind.__name__, (kind,), {name: written, f"{name}_item": inherited})

    @functools.wraps(written)
    def kernel(self: Any, x: Array, follow: bool = True) -> Result:
        if not first:
            fields, self = vars(self), object.__new__(unchanged(type(self)))  # type: ignore[arg-type]
            vars(self).update(fields)
        try:
            result = written(self, x)
        except JAXTypeError:
            if first or not follow:
                raise
            return inherited(self, x)  # An override that works on the host cannot be followed.
        if not isinstance(result, Solution):
            return jnp.asarray(result)
        steps, status = (jnp.int32(jnp.max(a)) for a in (result.iterations, result.status))
        return result.x, Report(jnp.max(result.residual).astype(x.real.dtype), steps, status)

    scaled: Any = lambda kernel: kernel  # noqa: E731
    if batched and name == "project":
        cls.accepts_complex, scaled = True, getattr(cls, "at_unit_scale", scaled)
    setattr(cls, f"{name}_item", own := scaled(kernel))
    if batched:
        own.batched = True
        setattr(
            cls,
            name,
            _batched(name, scaled(functools.partial(kernel, follow=False)), root, written),
        )


def _forget_shortcuts(cls: Any, root: Any, all_of_them: bool) -> None:
    """What a parent says beside its own projection does not hold for a new one."""
    kernels = [c for c in cls.__mro__ if "project_item" in vars(c) and c is not root]
    if len(kernels) < 2:
        return
    restated = set().union(*map(vars, cls.__mro__[: cls.__mro__.index(kernels[0]) + 1]))
    defaults: dict[str, Any] = {"separable": False}
    if cls.admitted_entries is calls.unscreened:
        defaults["admitted_entries"] = root.admitted_entries
    if all_of_them and hasattr(cls, "self_dual"):
        moreau = [c for c in cls.__mro__ if "project_polar_item" in vars(c)][-1]
        defaults |= {"self_dual": False, "project_polar_item": moreau.project_polar_item}
    if all_of_them and "linear_min_item" not in restated:
        defaults |= {"linear_min_item": None, "linear_min": property()}
    for name in defaults.keys() - restated:
        setattr(cls, name, defaults[name])
