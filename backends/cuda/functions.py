"""A family's function in CUDA: `-t cuda` for it, and running it on a device."""

from __future__ import annotations

import weakref

import numpy as np
from xdsl.dialects.builtin import f32

from rcgc.backends.codegen.document import inline_headers
from rcgc.backends.codegen.functions import function_opening, function_statements
from rcgc.backends.codegen.printer import Printer, braced
from rcgc.backends.cuda.device import THREADS, Arena, Device
from rcgc.backends.cuda.gpu_device import GpuDevice
from rcgc.backends.cuda.host_device import HostDevice
from rcgc.backends.cuda.launcher import blocks_for
from rcgc.backends.cuda.toolchain import NATIVE_SOURCES, find_host_compiler, find_nvcc
from rcgc.backends.kernels.cache import Compiler, built_function
from rcgc.dialects.function import FunctionOp


def emit_function(function: FunctionOp, printer: Printer) -> str:
    body = function_statements(
        function,
        printer,
        lambda row: f"job.points[{row} * job.count + n]",
        lambda row, name: f"job.out[{row} * job.count + n] = {name};",
    )
    opening = [
        "const long long n = thread_number();",
        "if (n >= job.count) return;",
        "[[maybe_unused]] const long long term_count = job.term_count;",
        "[[maybe_unused]] const double *constants = job.constants, *terms = job.terms;",
    ]
    lines = [
        *function_opening(function, printer, "cuda", "function.cuh"),
        *braced("KERNEL(evaluate)", opening + body),
    ]
    return inline_headers("\n".join(lines) + "\n", NATIVE_SOURCES)


class CudaFunction:
    def __init__(self, function: FunctionOp, backend: str) -> None:
        self.source = emit_function(function, Printer(function.element == f32))
        self._device: Device
        compiler: Compiler
        if backend == "cuda":
            self._device = gpu = GpuDevice(0)
            compiler = find_nvcc(gpu.arch, gpu.driver_version)
        else:
            self._device = HostDevice()
            compiler = find_host_compiler()
        weakref.finalize(self, self._device.close)
        binary = built_function(self.source, compiler)
        with self._device.active():
            self._module = self._device.load(binary)

    def run(
        self, points: np.ndarray, constants: np.ndarray, terms: np.ndarray, out: np.ndarray
    ) -> None:
        device, count = self._device, points.shape[1]
        with device.active(), Arena(device) as arena:
            inputs = [arena.copy_of(each) for each in (points, constants, terms)]
            results = arena.empty(out.nbytes)
            job = np.array([count, len(terms), *inputs, results], np.uint64)
            device.launch(self._module, "evaluate", blocks_for(count, THREADS), job)
            device.download(out, results)
