"""Where a backend's binaries come from: a prebuilt library, else the cache and a compiler."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, Protocol

from rcgc.backends.cache import KernelCache, pipeline_identity
from rcgc.backends.library import Library
from rcgc.dialects.errors import BackendError
from rcgc.dialects.shells import KernelClass

COMMON = "common"
"""The binary that holds a target's class-independent code."""

_HERE = Path(__file__).parent
_COMMON_SOURCES = {"c": _HERE / "cpu/native/driver.c", "cuda": _HERE / "cuda/native/screen.cu"}
_EMITTERS = {"c": "rcgc.backends.cpu.emitter", "cuda": "rcgc.backends.cuda.emitter"}


def emitter_for(target: str) -> Callable[[Any], str]:
    return getattr(import_module(_EMITTERS[target]), f"emit_{target}")


class Compiler(Protocol):
    @property
    def identity(self) -> tuple[str, ...]: ...

    def build(self, source: str, folder: Path) -> bytes: ...


@dataclass(frozen=True)
class Recipe:
    """How a name becomes source. xDSL is imported only when one does."""

    target: str
    pipeline: str
    spherical: bool

    def source_and_counts(self, name: str) -> tuple[str, dict[str, int | str | None]]:
        from rcgc.backends.codegen.document import inline_headers
        from rcgc.dialects.kernel import kernels_in
        from rcgc.passes.analysis import statistics
        from rcgc.passes.pipelines import compile_class

        if name == COMMON:
            path = _COMMON_SOURCES[self.target]
            return inline_headers(path.read_text(encoding="utf-8"), path.parent), {}
        module = compile_class(
            KernelClass.from_name(name), self.spherical, self.pipeline, self.target
        )
        source = emitter_for(self.target)(module)
        return source, statistics(kernels_in(module)[0])

    def source(self, name: str) -> str:
        return self.source_and_counts(name)[0]


def build_order(classes: Iterable[KernelClass]) -> list[str]:
    """The slowest to compile go first."""
    ordered = sorted(set(classes), key=lambda each: (-each.order, each))
    return [COMMON, *(each.name for each in ordered)]


class BinaryStore:
    def __init__(
        self,
        recipe: Recipe,
        label: str,
        suffix: str,
        find_compiler: Callable[[], Compiler],
        library: Library | None,
    ) -> None:
        self._recipe, self._label, self._suffix = recipe, label, suffix
        self._find_compiler, self._library = find_compiler, library
        self._pipeline = pipeline_identity(recipe.pipeline, recipe.target)
        if library is None:
            self._compiler = find_compiler()

    @cached_property
    def _compiler(self) -> Compiler:
        return self._find_compiler()

    def fetch(self, names: Sequence[str]) -> dict[str, Path]:
        found = self._library.find(names) if self._library else {}
        if not (missing := [name for name in names if name not in found]):
            return found
        try:
            compiler = self._compiler
        except BackendError as error:
            assert self._library is not None
            lacking = f"the kernel library in {self._library.folder} lacks class {missing[0]}"
            raise BackendError(f"{lacking}, and there is {error}") from None
        identity = [*compiler.identity, self._pipeline, str(self._recipe.spherical)]
        cache = KernelCache(self._label, identity, self._suffix)
        return found | cache.fetch(missing, self._recipe.source, compiler.build)
