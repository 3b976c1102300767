"""Writes the checkpoints that later versions must open: `python -m tests.stored.write`.

Run it with the release that is to be recorded on the path. The files here are those of 0.1.0, and
are never rewritten to make a test pass.
"""

import io
import pathlib
import pickle

import equinox as eqx
import jax
import numpy as np

import jaxcones as jc
from tests.catalogue import CASES

PATH = pathlib.Path(__file__).with_name("sets.pickle")


def examples():
    """Each set by name, with the shape of a point."""
    cone = jc.Product.from_scs({"z": 1, "bl": [0], "bu": [2], "s": [2], "cs": [1], "p": [-0.3]})
    return {case.name: (case.set, case.shape) for case in CASES} | {
        "default": (jc.L2Ball(), (2,)),
        "batched": (jc.L2Ball([1, 2]), (2, 2)),
        "polar": (jc.PowerCone(0.3).polar, (3,)),
        "transformed-set": (jc.Transformed(jc.L1Ball(0.5), [[0, 1], [1, 0]]), (2,)),
        "product-cone": (cone, (cone.size,)),
        "product-dual": (jc.Product([(jc.ZeroCone(), 1), (jc.L1NormCone(), 2)]).dual, (3,)),
        "along": (jc.Along(jc.Simplex(2), 0), (3, 2)),
        "along-all": (jc.Along(jc.L2Ball(0.5), None), (3, 2)),
        "along-matrix": (jc.Along(jc.SpectralNormBall(0.5), (2, 0)), (2, 1, 2)),
    }


def describe(set):
    """What a checkpoint relies on, in plain data."""
    leaves = jax.tree.leaves_with_path(set)
    return {
        "class": f"{type(set).__module__}.{type(set).__name__}",
        "fields": sorted(vars(set)),
        "leaves": [(jax.tree_util.keystr(path), np.asarray(x).tolist()) for path, x in leaves],
    }


def record(set, shape):
    x, file = 2 * np.random.default_rng(0).normal(size=shape), io.BytesIO()
    eqx.tree_serialise_leaves(file, set)
    return {
        "pickle": pickle.dumps(set, protocol=4),
        "equinox": file.getvalue(),
        "description": describe(set),
        "x": x.tolist(),
        "point": np.asarray(set.project(x)).tolist(),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    records = {name: record(*example) for name, example in examples().items()}
    PATH.write_bytes(pickle.dumps(records, protocol=4))
