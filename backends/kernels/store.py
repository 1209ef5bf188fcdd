"""Where a backend's binaries come from: a prebuilt library, else the cache and a compiler."""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, Protocol

from rcgc.backends.kernels.backlog import Backlog, open_job
from rcgc.backends.kernels.cache import (
    NAMED_PIPELINES,
    KernelCache,
    checksum,
    generators,
    uses_plugins,
)
from rcgc.backends.kernels.library import KERNEL_ABI, Library
from rcgc.dialects.eri.shells import KernelClass
from rcgc.dialects.errors import BackendError, PipelineError
from rcgc.passes.manager.context import compiling_for

COMMON = "common"
"""The binary that holds a target's class-independent code."""
COMMON_SINGLE = "commons"
"""The CPU's again, for FP32."""

STORED = "-stored"
"""After a class's name: its entry point for stored blocks alone. A library's classes include it."""

_HERE = Path(__file__).parent.parent
_COMMON_SOURCES = {"c": _HERE / "cpu/native/driver.c", "cuda": _HERE / "cuda/native/screen.cu"}
_EMITTERS = {"c": "rcgc.backends.cpu.emitter", "cuda": "rcgc.backends.cuda.emitter"}


def emitter_for(target: str) -> Callable[[Any], str]:
    return getattr(import_module(_EMITTERS[target]), f"emit_{target}")


@contextmanager
def _without_collections() -> Iterator[None]:
    """While IR grows, the collector would search all of the process again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Compiler(Protocol):
    @property
    def identity(self) -> tuple[str, ...]: ...

    def build(self, source: str, folder: Path) -> bytes: ...


def built_function(source: str, label: str, compiler: Compiler, suffix: str) -> Path:
    """A family's function is known by its source."""
    name, cache = (
        f"function-{checksum(source.encode())}",
        KernelCache(label, compiler.identity, suffix),
    )
    return cache.fetch([name], lambda _: source, compiler.build)[name]


@dataclass(frozen=True)
class Recipe:
    """How a name becomes source. xDSL is imported only when one does."""

    target: str
    pipeline: str
    spherical: bool
    arch: str = ""

    def _module(self, name: str) -> Any:
        """A pipeline that is not one of ours is checked before its code can run."""
        from rcgc.backends.interpreter.check import checked_class
        from rcgc.dialects.eri.kernel import kernels_in
        from rcgc.passes.manager.pipelines import compile_class

        lower = compile_class if self.pipeline in NAMED_PIPELINES else checked_class
        with compiling_for(self.target, self.arch):
            module = lower(KernelClass.from_name(name), self.spherical, self.pipeline, self.target)
        if kernels_in(module)[0].kernel_class.name != name:
            raise PipelineError(
                "the pipeline must not differentiate or lower the precision: the engine does both"
            )
        return module

    def source(self, name: str) -> str:
        if name not in (COMMON, COMMON_SINGLE):
            with _without_collections():
                return emitter_for(self.target)(self._module(name))
        from rcgc.backends.codegen.document import inline_headers

        path = _COMMON_SOURCES[self.target]
        text = "#define SINGLE 1\n" * (name == COMMON_SINGLE) + path.read_text(encoding="utf-8")
        return inline_headers(text, path.parent)

    def source_for_cache(self, name: str) -> str:
        if name.endswith(STORED):
            from rcgc.backends.cpu.emitter import emit_stored_digest

            return emit_stored_digest(
                KernelClass.from_name(name.removesuffix(STORED)), self.spherical
            )
        return self.for_cache(self.source(name))

    def for_cache(self, source: str) -> str:
        return f"#define WITHOUT_STORED\n{source}" if self.target == "c" else source

    def source_and_counts(self, name: str) -> tuple[str, dict[str, int | str | None]]:
        from rcgc.backends.cuda.traffic import kernel_counts
        from rcgc.dialects.eri.kernel import kernels_in

        if name in (COMMON, COMMON_SINGLE):
            return self.source(name), {}
        module = self._module(name)
        return emitter_for(self.target)(module), kernel_counts(kernels_in(module)[0])


def build_order(classes: Iterable[KernelClass], target: str = "c") -> list[str]:
    """The slowest to compile go first."""
    ordered = sorted(set(classes), key=lambda each: (-each.order, each))
    has_single = target != "cuda" and any(each.is_single for each in ordered)
    return [COMMON, *[COMMON_SINGLE] * has_single, *(each.name for each in ordered)]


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
        self._has_plugins = uses_plugins(recipe.pipeline, recipe.target)
        self._found_compiler = None if library else find_compiler()
        self._backlog: Backlog | None = None

    @property
    def _compiler(self) -> Compiler:
        """With a library, looked for only when a class is missing from it."""
        self._found_compiler = self._found_compiler or self._find_compiler()
        return self._found_compiler

    @cached_property
    def can_compile(self) -> bool:
        try:
            return bool(self._compiler)
        except BackendError:
            return False

    @property
    def library_abi(self) -> int:
        return int(self._library.manifest["abi"]) if self._library else KERNEL_ABI

    def abi_of(self, path: Path) -> int:
        return (
            self.library_abi
            if self._library and path.parent == self._library.folder
            else KERNEL_ABI
        )

    def _cache(self, needed: str) -> KernelCache:
        try:
            compiler = self._compiler
        except BackendError as error:
            assert self._library is not None
            lacking = f"the kernel library in {self._library.folder} lacks class {needed}"
            raise BackendError(f"{lacking}, and there is {error}") from None
        identity = [*compiler.identity, repr(self._recipe)]
        return KernelCache(self._label, identity, self._suffix)

    def _look_up(
        self, names: Sequence[str]
    ) -> tuple[dict[str, Path], dict[str, str], dict[str, str]]:
        """What the library has, the cache's name for each of the rest, and any source made.

        A plug-in pass may depend on anything, so its kernels are known by the source they give.
        """
        sources = {
            name: self._recipe.source(name)
            for name in (names if self._has_plugins else ())
            if not name.endswith(STORED)
        }
        stamps = {name: checksum(source.encode()) for name, source in sources.items()}
        found = self._library.find(names, stamps) if self._library else {}
        entries = {"-".join(filter(None, (n, stamps.get(n)))): n for n in names if n not in found}
        return found, entries, sources

    def source(self, name: str) -> str:
        return self._recipe.source(name)

    @property
    def backlog(self) -> Backlog | None:
        return self._backlog if self._backlog and self._backlog.is_open else None

    def _uncached(self, names: Sequence[str]) -> list[str]:
        cached = self._cache(names[0]).names()
        return [name for name in names if name not in cached]

    def begin(self, names: Sequence[str]) -> bool:
        """Has them built in the background, before all others, if the job allows it and it pays."""
        job = open_job.get()
        if job is None or self._library or self._recipe.pipeline not in NAMED_PIPELINES:
            return False
        missing = self._uncached(names)
        # Two cores are busy compiling anyway, and a further process only costs them time.
        if self.backlog is None and generators(len(missing)):
            steps = self._recipe.source_for_cache, self._compiler.build
            self._backlog = job.enter_context(Backlog(self._cache(missing[0]), *steps))
        if (in_use := self.backlog) is not None:
            in_use.put_first(missing)
        return in_use is not None

    def fetch(self, names: Sequence[str]) -> dict[str, Path]:
        if backlog := self.backlog:
            backlog.put_first(self._uncached(names))
            backlog.wait_until(set(names).isdisjoint)
        found, entries, sources = self._look_up(names)
        if not entries:
            return found

        def source_of(entry: str) -> str:
            if (name := entries[entry]) in sources:
                return self._recipe.for_cache(sources[name])
            return self._recipe.source_for_cache(name)

        cache = self._cache(next(iter(entries.values())))
        is_named = self._recipe.pipeline in NAMED_PIPELINES
        generate = self._recipe.source_for_cache if is_named else source_of
        built = cache.fetch(list(entries), generate, self._compiler.build, is_named)
        return found | {entries[entry]: path for entry, path in built.items()}

    def obtainable(self, classes: Iterable[KernelClass]) -> set[KernelClass]:
        """Those that `fetch` will not refuse for want of a compiler."""
        held = self._library.manifest["kernels"] if self._library else ()
        return {each for each in classes if each.name in held or self.can_compile}

    def unbuilt(self, classes: Iterable[KernelClass]) -> set[KernelClass]:
        """By the names of files alone. `fetch` also checks their contents."""
        by_name = {each.name: each for each in classes}
        entries = self._look_up(list(by_name))[1]
        if entries and self.can_compile:
            for entry in self._cache(next(iter(entries.values()))).names():
                entries.pop(entry, None)
        return {by_name[name] for name in entries.values()}
