"""The blocks that a cone description of SCS, diffcp or CVXPY stands for."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxcones.conic.packing import packed_length
from jaxcones.conic.spectral import LogDetCone, NuclearNormCone, Packed, SumLargestEigenvaluesCone
from jaxcones.core.cones import DualCone
from jaxcones.core.inputs import as_array, as_count
from jaxcones.core.pytree import build, is_traced
from jaxcones.matrix.eigenvalues import PSDCone
from jaxcones.vector.box import NonnegativeCone, ZeroCone
from jaxcones.vector.epigraphs import BoxCone, L1NormCone
from jaxcones.vector.exponential import ExpCone
from jaxcones.vector.power import GeneralizedPowerCone, PowerCone
from jaxcones.vector.second_order import SecondOrderCone

# In the order of SCS's rows. `f` is the old name of `z`, and `pnd` is CVXPY's.
_KEYS = "z f l bl bu bsize q s cs ep ed p pnd d nuc_m nuc_n ell1 sl_n sl_k"
_CVXPY = {"zero": "z", "nonneg": "l", "soc": "q", "psd": "s", "exp": "ep", "p3d": "p"}


def _as_dict(dims: Any) -> dict[str, Any]:
    if not isinstance(dims, Mapping):
        if not all(hasattr(dims, name) for name in ("zero", "nonneg", "soc")):
            raise ValueError(
                f"from_scs needs a dict of cones or CVXPY's dims, but got {dims!r:.60}"
            )
        dims = {_CVXPY.get(name, name): value for name, value in vars(dims).items()}
    for key, value in dims.items():
        empty = value is None or (len(value) == 0 if hasattr(value, "__len__") else value == 0)
        if key not in _KEYS.split() and not empty:
            raise ValueError(f"from_scs does not know the cone {key!r}. SCS's keys are: {_KEYS}")
    return {key: value for key, value in dims.items() if value is not None}


def scs_blocks(description: Any, layout: str) -> Iterator[tuple[Any, int]]:
    """Each cone with its length, in the order of SCS's rows, whatever the order of the keys."""
    dims = _as_dict(description)

    def sizes(key: str) -> list[int]:
        values = np.ravel(dims.get(key, [])).tolist()
        whole = (int(v) if isinstance(v, float) and v.is_integer() else v for v in values)
        return [as_count(v, f"from_scs: each size under {key!r}", least=0) for v in whole]

    def pairs(first: str, second: str) -> Any:
        if len(sizes(first)) != len(sizes(second)):
            raise ValueError(f"from_scs needs as many sizes under {first!r} as under {second!r}")
        return zip(sizes(first), sizes(second), strict=True)

    if layout != "scs" and (own := [key for key in ("cs", "d", "sl_n") if sizes(key)]):
        raise ValueError(f"from_scs: only SCS has the cone {own[0]!r}, so it needs layout='scs'")

    second_order, exponential, psd = SecondOrderCone(), ExpCone(), PSDCone()
    yield ZeroCone(), sum(sizes("z") + sizes("f"))
    yield NonnegativeCone(), sum(sizes("l"))
    yield from _box(dims, sum(sizes("bsize")))
    yield from ((second_order, length) for length in sizes("q"))
    yield from ((psd, packed_length(n)) for n in sizes("s"))
    yield from ((Packed(psd, True), n * n) for n in sizes("cs"))
    yield from [(exponential, 3)] * sum(sizes("ep"))
    yield from [(exponential.dual, 3)] * sum(sizes("ed"))
    yield from _powers(dims.get("p", []))
    for alpha in dims.get("pnd", []):
        cone = GeneralizedPowerCone(as_array(alpha, "from_scs: each entry under 'pnd'").ravel())
        yield cone, cone.alpha.size + 1
    spectral: list[Any] = [LogDetCone(n) for n in sizes("d")]
    spectral += [NuclearNormCone(m, n) for m, n in pairs("nuc_m", "nuc_n")]
    yield from ((cone, cone.item_length) for cone in spectral)
    yield from ((L1NormCone() if n else NonnegativeCone(), n + 1) for n in sizes("ell1"))
    sums = [SumLargestEigenvaluesCone(n, k) for n, k in pairs("sl_n", "sl_k")]
    yield from ((cone, cone.item_length) for cone in sums)


def _box(dims: dict[str, Any], declared: int) -> Iterator[tuple[Any, int]]:
    lower, upper = (
        as_array(dims.get(key, []), f"from_scs: {key!r}").ravel() for key in ("bl", "bu")
    )
    if len(lower) != len(upper) or declared not in (0, len(lower) + 1):
        raise ValueError(
            f"from_scs needs 'bl' and 'bu' of one length, and 'bsize' one more if it is given, "
            f"but got lengths {len(lower)} and {len(upper)}"
        )
    yield (BoxCone(lower, upper), len(lower) + 1) if len(lower) else (NonnegativeCone(), declared)


def _powers(exponents: Any) -> Iterator[tuple[Any, int]]:
    if is_traced(exponents):
        raise ValueError("from_scs needs concrete exponents under 'p': their signs pick the cones")
    for alpha in np.asarray(exponents, float).ravel():
        if not abs(alpha) <= 1:
            raise ValueError(f"from_scs needs |p| ≤ 1 for each exponent under 'p', but got {alpha}")
        # The limiting cones are their own duals.
        if alpha == 0:  # x ≥ 0 and y ≥ |z|.
            yield from ((NonnegativeCone(), 1), (SecondOrderCone(), 2))
        elif abs(alpha) == 1:  # x ≥ |z| and y ≥ 0.
            yield BoxCone([0, -1], [np.inf, 1]), 3
        else:
            cone = build(PowerCone, alpha=np.asarray(abs(alpha)))
            yield cone if alpha > 0 else build(DualCone, cone=cone), 3
