"""A family's function, compiled and callable on arrays."""

from __future__ import annotations

from ctypes import c_long
from typing import Any

import numpy as np
from xdsl.dialects.builtin import ModuleOp, f32

from rcgc.backends.cpu.functions import emit_function
from rcgc.backends.cpu.structures import address_of
from rcgc.backends.cpu.toolchain import find_toolchain
from rcgc.backends.interpreter.check import run_checked
from rcgc.backends.kernels.cache import KernelCache, checksum
from rcgc.backends.kernels.tools import open_library
from rcgc.dialects.errors import InputError
from rcgc.dialects.function import FunctionOp, functions_in

_WIDEST_VECTOR = 16


class CompiledFunction:
    """Call it with one keyword for each input. It returns an array [output, point]."""

    def __init__(self, function: FunctionOp) -> None:
        self.source = source = emit_function(function)
        self._inputs, self._outputs = function.inputs, function.output_count
        self._dtype = np.float32 if function.element == f32 else np.float64
        toolchain, name = find_toolchain(), f"function-{checksum(source.encode())}"
        found = KernelCache("cpu", toolchain.identity, ".so").fetch(
            [name], lambda _: source, toolchain.build
        )
        self._entry = open_library(found[name]).rcgc_function

    def __call__(self, **values: Any) -> np.ndarray:
        names = [name for kind in self._inputs for name in kind]
        if set(values) != set(names):
            raise InputError(f"this function takes {', '.join(names)}, not {', '.join(values)}")
        try:
            points, constants, terms = (
                np.array(np.broadcast_arrays(*(values[name] for name in kind)), float)
                for kind in self._inputs
            )
            points = points.reshape(len(self._inputs[0]), -1)
            constants = constants.reshape(len(self._inputs[1]))
            terms = np.ascontiguousarray(terms.reshape(len(self._inputs[2]) or 1, -1).T)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"the inputs of one kind must be numbers of one shape: {error}"
            ) from None
        count = points.shape[1]
        padded = np.ones((len(points), count + -count % _WIDEST_VECTOR), self._dtype)
        padded[:, :count] = points
        out, width = (
            np.empty((self._outputs, padded.shape[1]), self._dtype),
            c_long(padded.shape[1]),
        )
        tables = address_of(constants), address_of(terms), c_long(len(terms))
        self._entry(width, address_of(padded), width, *tables, address_of(out), width)
        return out[:, :count]


def compile_function(module: ModuleOp, pipeline: str = "") -> CompiledFunction:
    """Run a pipeline on a copy of what `Family.build` gave, check it, and compile it to C."""
    if len(functions_in(module)) != 1:
        raise InputError("compile_function needs a module with exactly one recurrence.function")
    run_checked(module := module.clone(), pipeline, "c")
    return CompiledFunction(functions_in(module)[0])
