"""The latest release's CUDA source, for today's profiler."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from benchmarks import common
from benchmarks.release import LATEST, Release
from rcgc.backends.cuda.counting_compiler import find_counting_compiler
from rcgc.backends.kernels.cache import KernelCache
from rcgc.backends.kernels.store import BinaryStore, Recipe

_ABI = 2
_SOURCE = """
from rcgc.backends.kernels.store import Recipe
result = Recipe("cuda", pipeline, True, arch).source(name)
"""


class ReleasedStore(BinaryStore):
    def __init__(self, recipe: Recipe) -> None:
        super().__init__(recipe, "cuda-host", ".so", find_counting_compiler, None)
        self._release, self._sources = Release(common.SCRATCH, 1), dict[str, str]()

    def source(self, name: str) -> str:
        if name not in self._sources:
            options = {"pipeline": self._recipe.pipeline, "arch": self._recipe.arch}
            self._sources[name] = self._release(_SOURCE, name=name, **options)
        return self._sources[name]

    def fetch(self, names: Sequence[str]) -> dict[str, Path]:
        identity = [*self._compiler.identity, LATEST, repr(self._recipe)]
        cache = KernelCache("cuda-host", identity, ".so")
        return cache.fetch(names, self.source, self._compiler.build)

    def abi_of(self, path: Path) -> int:
        return _ABI
