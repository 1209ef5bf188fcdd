"""Where a backend's binaries come from: prebuilt libraries, else the cache and a compiler."""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from rcgc.backends.kernels.cache import Compiler, KernelCache, checksum
from rcgc.backends.kernels.library import Libraries
from rcgc.dialects.eri.classes import KernelClass
from rcgc.dialects.errors import BackendError, PipelineError
from rcgc.passes.manager.tables import all_pipelines, warn_if_tuned_for_another

NAMED_PIPELINES = ("default", "paper")
COMMON = "common"
"""The binary that holds a target's class-independent code."""
COMMON_SINGLE = "commons"
"""The CPU's again, for FP32."""

STORED = "-stored"
"""After a class's name: its entry point for stored blocks alone. A library's classes include it."""

_HERE = Path(__file__).parent.parent
_COMMON_SOURCES = {"c": _HERE / "cpu/native/driver.c", "cuda": _HERE / "cuda/native/screen.cu"}
_EMITTERS = {"c": "rcgc.backends.cpu.emitter", "cuda": "rcgc.backends.cuda.emitter"}


def emitter_for(target: str) -> Callable[..., str]:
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


def _outside_passes(pipeline: str, target: str) -> list[Any]:
    """Also checks the pipeline. The named ones need no xDSL for that."""
    if pipeline in NAMED_PIPELINES:
        return []
    from rcgc.passes.manager.parsing import parse_passes
    from rcgc.passes.manager.pipelines import is_builtin

    passes = [each for own in all_pipelines(pipeline, target) for each in parse_passes(own, target)]
    return [each for each in passes if not is_builtin(each)]


def uses_plugins(pipeline: str, target: str) -> bool:
    return bool(_outside_passes(pipeline, target))


class Generated(NamedTuple):
    source: str
    counts: dict[str, Any]
    ir: str
    """Empty, unless the source's statements are tagged with their lines in it."""


@dataclass(frozen=True)
class Recipe:
    """How a name becomes source. xDSL is imported only when one does."""

    target: str
    pipeline: str
    spherical: bool
    arch: str = ""

    def _module(self, name: str) -> Any:
        """A pipeline that is not one of ours is checked before its code can run."""
        from rcgc.backends.interpreter.check import run_checked
        from rcgc.dialects.eri.kernel import kernels_in
        from rcgc.dialects.target import set_target
        from rcgc.passes.manager.parsing import passes_for
        from rcgc.passes.manager.pipelines import run_passes, textbook_module

        module = textbook_module(KernelClass.from_name(name), self.spherical)
        set_target(module, self.target, self.arch)
        if self.pipeline in NAMED_PIPELINES:
            # The tests verify what these make, which would take a fifth of the time here.
            run_passes(module, passes_for(module, self.pipeline, self.target))
        else:
            run_checked(module, self.pipeline, self.target)
        if kernels_in(module)[0].kernel_class.name != name:
            raise PipelineError(
                "the pipeline must not differentiate or lower the precision: the engine does both"
            )
        return module

    def identity(self) -> str | None:
        """With it, a name decides its source. None if a plug-in's pass may depend on anything."""
        if not (passes := _outside_passes(self.pipeline, self.target)):
            return repr(self)
        from rcgc.passes.manager.fingerprint import fingerprint

        found = fingerprint([(each, getattr(each, "outside_input", None)) for each in passes])
        return found and f"{self!r} {found}"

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
            from rcgc.passes.manager.pipelines import textbook_module

            # The named pipelines leave the digestion alone, and take longer than it does.
            wanted = KernelClass.from_name(name.removesuffix(STORED))
            if self.pipeline in NAMED_PIPELINES:
                return emit_stored_digest(textbook_module(wanted, self.spherical))
            return emit_stored_digest(self._module(wanted.name))
        return self.for_cache(self.source(name))

    def for_cache(self, source: str) -> str:
        return f"#define WITHOUT_STORED\n{source}" if self.target == "c" else source

    def for_library(self, name: str, with_lines: bool) -> Generated:
        from rcgc.backends.cuda.traffic import kernel_counts
        from rcgc.dialects.eri.kernel import kernels_in

        if name in (COMMON, COMMON_SINGLE):
            return Generated(self.source(name), {}, "")
        source = emitter_for(self.target)(module := self._module(name), with_lines)
        ir = f"{module!s}\n" if with_lines else ""
        return Generated(source, kernel_counts(kernels_in(module)[0]), ir)


def build_order(classes: Iterable[KernelClass], target: str = "c") -> list[str]:
    """The slowest to compile go first."""
    ordered = sorted(set(classes), key=lambda each: (-each.order, each))
    has_single = target != "cuda" and any(each.is_single for each in ordered)
    return [COMMON, *[COMMON_SINGLE] * has_single, *(each.name for each in ordered)]


class BinaryStore:
    def __init__(
        self,
        recipe: Recipe,
        find_compiler: Callable[[], Compiler],
        libraries: Libraries | None = None,
    ) -> None:
        self.recipe, self.libraries = recipe, libraries or Libraries([], [])
        self._find_compiler = find_compiler
        warn_if_tuned_for_another(recipe.pipeline, recipe.target, recipe.arch)
        self._has_plugins = uses_plugins(recipe.pipeline, recipe.target)
        self._found_compiler: Compiler | None = None
        if not self.libraries.current:
            self._cache()

    @property
    def compiler(self) -> Compiler:
        """With a library, looked for only when a class is missing from it."""
        self._found_compiler = self._found_compiler or self._find_compiler()
        return self._found_compiler

    @cached_property
    def can_compile(self) -> bool:
        try:
            return bool(self.compiler)
        except BackendError:
            return False

    def _cache(self, needed: str | None = None) -> KernelCache:
        try:
            compiler = self.compiler
        except BackendError as error:
            if not (lack := self.libraries.why_lacking(needed)):
                raise
            raise BackendError(f"{lack}, and there is {error}") from None
        self.libraries.announce_outdated()
        return KernelCache(
            compiler, self.recipe.identity() if self._has_plugins else repr(self.recipe)
        )

    def _sources(self, names: Iterable[str]) -> dict[str, str]:
        return {name: self.recipe.source(name) for name in names if not name.endswith(STORED)}

    def _identifying_sources(self, names: Iterable[str]) -> dict[str, str]:
        """A library knows a plug-in's kernels only by their sources, and so may the cache."""
        is_needed = self._has_plugins and (self.libraries.current or not self.recipe.identity())
        return self._sources(names) if is_needed else {}

    def _from_libraries(self, names: Iterable[str], sources: dict[str, str]) -> dict[str, Path]:
        checksums = {name: checksum(source.encode()) for name, source in sources.items()}
        return self.libraries.find(names, checksums)

    def fetch(self, names: Sequence[str]) -> dict[str, Path]:
        sources = self._identifying_sources(names)
        found = self._from_libraries(names, sources)
        if not (missing := [name for name in names if name not in found]):
            return found
        cache = self._cache(missing[0])
        if not self._has_plugins:
            return found | cache.fetch(missing, self.recipe.source_for_cache, is_portable=True)
        # All new sources come first, so that a wrong pass is found before anything is compiled.
        known = cache.names()
        sources = sources or self._sources(name for name in missing if name not in known)

        def source_of(name: str) -> str:
            if name in sources:
                return self.recipe.for_cache(sources[name])
            return self.recipe.source_for_cache(name)

        return found | cache.fetch(missing, source_of)

    def obtainable(self, classes: Iterable[KernelClass]) -> set[KernelClass]:
        """Those that `fetch` will not refuse for want of a compiler."""
        return {each for each in classes if self.libraries.has(each.name) or self.can_compile}

    def unbuilt(self, classes: Iterable[KernelClass]) -> set[KernelClass]:
        """By the names of files alone. `fetch` also checks their contents."""
        by_name = {each.name: each for each in classes}
        sources = self._identifying_sources(by_name)
        missing = by_name.keys() - self._from_libraries(by_name, sources).keys()
        if missing and self.can_compile:
            cache, for_cache = self._cache(), self.recipe.for_cache
            missing -= cache.names()
            missing -= {n for n, text in sources.items() if cache.has_source(n, for_cache(text))}
        return {by_name[name] for name in missing}
