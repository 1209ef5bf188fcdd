"""A family's function, compiled and callable on arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
from xdsl.dialects.builtin import ModuleOp, f32

from rcgc.backends.cpu.functions import CpuFunction
from rcgc.backends.cuda.functions import CudaFunction
from rcgc.backends.interpreter.check import run_checked
from rcgc.backends.layouts import WIDEST_VECTOR
from rcgc.dialects.errors import InputError
from rcgc.dialects.function import FunctionOp, functions_in

_BACKENDS = ("cpu", "cuda", "cuda-host")


class CompiledFunction:
    """Call it with one keyword for each input. It returns an array [output, point]."""

    def __init__(self, function: FunctionOp, backend: str = "cpu") -> None:
        self._code = CpuFunction(function) if backend == "cpu" else CudaFunction(function, backend)
        self.source = self._code.source
        self._inputs, self._outputs = function.inputs, function.output_count
        self._dtype = np.float32 if function.element == f32 else np.float64

    def __call__(self, **values: Any) -> np.ndarray:
        names = [name for kind in self._inputs for name in kind]
        if set(values) != set(names):
            raise InputError(f"this function takes {', '.join(names)}, not {', '.join(values)}")
        points, constants, terms = (_stacked(kind, values) for kind in self._inputs)
        if constants.size != len(constants):
            raise InputError(f"each of {', '.join(self._inputs[1])} is one number")
        if sum(length > 1 for length in terms.shape[1:]) > 1:
            raise InputError(
                f"each of {', '.join(self._inputs[2])} has one value for each term of the sum, "
                f"so one dimension, not the shape {terms.shape[1:]}"
            )
        count = points[0].size
        padded = np.ones((len(points), count + -count % WIDEST_VECTOR), self._dtype)
        padded[:, :count] = points.reshape(len(points), count)
        out = np.empty((self._outputs, padded.shape[1]), self._dtype)
        by_term = np.ascontiguousarray(terms.reshape(len(terms) or 1, -1).T)
        if count:
            self._code.run(padded, constants, by_term, out)
        return out[:, :count]


def _stacked(names: list[str], values: dict[str, Any]) -> np.ndarray:
    try:
        return np.array(np.broadcast_arrays(*(values[name] for name in names)), float)
    except (TypeError, ValueError) as error:
        raise InputError(f"the inputs of one kind must be numbers of one shape: {error}") from None


def compile_function(
    module: ModuleOp, pipeline: str = "", backend: str = "cpu"
) -> CompiledFunction:
    """Run a pipeline on a copy of what `Family.build` gave, check it, and compile it."""
    if backend not in _BACKENDS:
        raise InputError(f"backend is one of {', '.join(_BACKENDS)}, not {backend!r}")
    if len(functions_in(module)) != 1:
        raise InputError("compile_function needs a module with exactly one recurrence.function")
    run_checked(module := module.clone(), pipeline, "c" if backend == "cpu" else "cuda")
    return CompiledFunction(functions_in(module)[0], backend)
