"""Giving a subclass of `Set` the batched methods for the methods on one item that it writes."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcones.core import calls
from jaxcones.core.solution import Report, Result, Solution


def bind_methods(cls: Any, root: Any) -> None:
    """Each class's `project` and `linear_min` run its own kernel, so `super()` reaches a parent's.

    A class may also write its kernel under the name `project` or `linear_min`. If that overrides a
    method whose kernel has its proper name, callers reach it as written, with their whole input.
    """
    for name in "project", "linear_min":
        own, item = vars(cls), f"{name}_item"
        if item in own:
            if name not in own:
                setattr(cls, name, _batched(name, own[item], root))
        elif callable(written := own.get(name)):
            inherited = getattr(cls, item, None)
            first = inherited in (None, root.project_item)
            simple = len(inspect.signature(written).parameters) == 2
            setattr(cls, item, kernel := _as_kernel(cls, name, written, first))
            if first or (simple and hasattr(inherited, "batched")):
                kernel.batched = True
                setattr(cls, name, _batched(name, kernel, root, written))


def _batched(name: str, kernel: calls.Kernel, root: Any, written: Any = None) -> Any:
    @functools.wraps(root.project)
    def project(self: Any, x: Any) -> Array:
        return calls.project(kernel, self, x)

    def linear_min(self: Any, c: Any) -> Solution:
        # One that was written for a whole batch, or on the host, is called as it is.
        with contextlib.suppress(*((IndexError, TypeError, ValueError) if written else ())):
            return calls.linear_min(kernel, self, c)
        return written(self, c)

    linear_min.__doc__ = calls.linear_min.__doc__
    return project if name == "project" else linear_min


def _as_kernel(cls: Any, name: str, written: Callable[..., Any], first: bool) -> Any:
    @functools.wraps(written)
    def kernel(self: Any, x: Array) -> Result:
        result = written(self, x)
        if not isinstance(result, Solution):
            return jnp.asarray(result)
        steps, status = (jnp.int32(jnp.max(a)) for a in (result.iterations, result.status))
        return result.x, Report(jnp.max(result.residual).astype(x.real.dtype), steps, status)

    if name != "project":
        return kernel
    cls.accepts_complex = cls.accepts_complex or first
    cls.separable = vars(cls).get("separable", False)
    return cls.at_unit_scale(kernel) if hasattr(cls, "at_unit_scale") else kernel
