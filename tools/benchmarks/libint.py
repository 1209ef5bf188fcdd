"""A direct J/K build on Libint, as a second peer."""

from __future__ import annotations

import ctypes
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import SCRATCH, THRESHOLD, Timed
from rcgc.backends.kernels.cache import checksum
from rcgc.backends.kernels.tools import find_compiler, run_tool


@cache
def _library() -> ctypes.CDLL:
    source = Path(__file__).with_name("libint_jk.cpp")
    path = SCRATCH / f"libint-{checksum(source.read_bytes())}.so"
    if not path.exists():
        SCRATCH.mkdir(parents=True, exist_ok=True)
        flags = ["-O2", "-march=native", "-fopenmp", "-shared", "-fPIC", "-I/usr/include/eigen3"]
        compiler = find_compiler("CXX", ("g++",), "C++")
        run_tool([*compiler, *flags, str(source), "-lint2", "-o", str(path)])
    return ctypes.CDLL(str(path))


def libint_jk(mol: Any, dm: np.ndarray, threads: int) -> Timed:
    """Libint takes no general contractions, so each becomes a shell of its own."""
    shells = []
    for shell in range(mol.nbas):
        for column in mol.bas_ctr_coeff(shell).T:
            used = column != 0
            head = [mol.bas_angular(shell), used.sum(), *mol.bas_coord(shell)]
            shells += [head, mol.bas_exp(shell)[used], column[used]]
    table, matrices = np.concatenate(shells), np.zeros((2, *dm.shape))
    build = _library().libint_jk
    build.restype = ctypes.c_double
    pointers = (array.ctypes.data_as(ctypes.c_void_p) for array in (table, dm, matrices))
    seconds = build(len(shells) // 3, threads, ctypes.c_double(THRESHOLD), *pointers)
    return Timed([seconds], matrices + matrices.transpose(0, 2, 1))
