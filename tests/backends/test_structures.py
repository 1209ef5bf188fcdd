"""Python's mirrors of the native structures, against the compiler's own sizes and offsets."""

import ctypes

import numpy as np
import pytest

from rcgc.backends import layouts
from rcgc.backends.cpu import families, grid, partition, structures, three_centre, vv10
from rcgc.backends.cuda import device
from rcgc.backends.cuda.toolchain import NATIVE_SOURCES
from rcgc.backends.kernels.store import COMMON, Recipe
from rcgc.backends.protocols import ClassWork
from support import run

DRIVER = {
    "shell_pair": layouts.PAIR,
    "batch_plan": structures.BATCH,
    "class_kernel": structures.ClassKernel,
    "loaded_class": structures.LoadedClass,
    "pair_group": structures.Group,
    "jk_job": structures.Job,
    "derivative_job": structures.DerivativeJob,
    "block_store": structures.StoreHead,
    "placed_pairs": structures.PlacedPairs,
    "scatter_job": structures.ScatterJob,
    "three_centre_job": three_centre._Job,
    "class_work": np.dtype([(name, float) for name in ClassWork._fields]),
}
PRIMITIVE = np.dtype(
    {
        "names": ["inverse", "centre", "offset", "scale", "bound", "exponents"],
        "formats": ["f8", "3f8", "3f8", "f8", "f8", "2f8"],
        "offsets": 8 * np.r_[layouts.INVERSE, layouts.CENTRE.start, layouts.OFFSET.start,
                             layouts.SCALE, layouts.BOUND, layouts.EXPONENTS.start],
        "itemsize": 8 * layouts.WEIGHTS.start,
    }
)  # fmt: skip
CUDA = {
    "launch": device.LAUNCH,
    "pair_group": device.LAUNCH["bras"],
    "task": device.TASK,
    "shell_pair": layouts.PAIR,
    "primitive_pair": PRIMITIVE,
}


def claims(name, mirror):
    """Of the whole, and of each member's place, size and kind."""
    if isinstance(mirror, np.dtype):
        size, members = mirror.itemsize, [(n, t, at) for n, (t, at) in mirror.fields.items()]
    else:
        size = ctypes.sizeof(mirror)
        members = [(n, np.dtype(t), getattr(mirror, n).offset) for n, t in mirror._fields_]
    yield f"sizeof({name}) == {size}"
    for member, kind, offset in members:
        own = f"(({name} *)0)->{member}"
        yield f"__builtin_offsetof({name}, {member}) == {offset}"
        yield f"sizeof({own}) == {kind.itemsize}"
        if not kind.shape and not kind.names:
            yield f"(__builtin_classify_type({own}) == 8) == {int(kind.kind == 'f')}"


def complaints(source, mirrors, *command):
    every = (claim for name, mirror in mirrors.items() for claim in claims(name, mirror))
    checks = "".join(f'\nstatic_assert({claim}, "{claim}");' for claim in every)
    done = run(*command, "-fsyntax-only", "-", input=f"{source}\n#include <assert.h>{checks}")
    return [line for line in done.stderr.splitlines() if "error" in line]


@pytest.mark.parametrize(
    ("source", "mirrors"),
    [
        (
            lambda: Recipe("c", "default", True).source(COMMON),
            DRIVER | {"ket_primitive": PRIMITIVE},
        ),
        (lambda: grid._source("grid"), {"grid_job": grid._Job, "grid_shell": grid.SHELL}),
        (lambda: families.source_of("partition-becke"), {"partition_job": partition._Job}),
        (lambda: families.source_of("vv10-f32"), {"vv10_job": vv10._Job}),
    ],
    ids=["driver", "grid", "partition", "vv10"],
)
def test_the_cpus(source, mirrors):
    assert complaints(source(), mirrors, "gcc", "-xc") == []


def test_cudas():
    source = '#include "host.h"\n#include "launch.cuh"'
    command = "g++", "-xc++", f"-I{NATIVE_SOURCES}"
    assert complaints(source, CUDA, *command) == []
    swapped = np.dtype([("ket", "i4"), ("bra", "i4"), ("cut", "f4"), ("scale", "i4")])
    assert len(complaints(source, {"task": swapped}, *command)) == 3
