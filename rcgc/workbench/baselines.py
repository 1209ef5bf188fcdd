"""Regression baselines: what they record, reading them, and comparing with them."""

from __future__ import annotations

import json
import math
import os
import re
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from rcgc.backends.interpreter.equivalence import GENERIC_SHELLS
from rcgc.backends.interpreter.gradient import observed
from rcgc.backends.kernels.cache import checksum
from rcgc.dialects.eri.quartets import Quartet
from rcgc.dialects.errors import InputError
from rcgc.dialects.warps import ARCH_PATTERN
from rcgc.formats.files import decode, read_bytes
from rcgc.passes.analyses.shared_memory import USUAL_ARCH
from rcgc.workbench.cases import TARGETS, Case
from rcgc.workbench.kinds import Kind
from rcgc.workbench.measure import COMPILED, MODEL_MARGIN, Measurement
from rcgc.workbench.orders import Orders, differences, orders_of, packed, unpacked

VERSION = 3

FIGURES = (
    *("peak_live", "flops", "slots", "tier", "spills"),
    *("primitive_flops", "primitive_loops", "peak_pressure", "traffic", "contracted_traffic"),
    *("factor_flops", "contracted_factor_flops", "factor_divisions"),
    *("boys_flops", "digest_flops"),
    *("buffer_bytes_per_primitive", "spills_in_loop", "model_cycles"),
)
_FINGERPRINT_TOLERANCE = 1e-9
_GRAPHS_NAMED = 3

Entry = dict[str, Any]
Outcome = Measurement | str
"""A case's measurement, or why its pipeline refuses it."""


class Change(NamedTuple):
    case: Case
    figure: str
    baseline: Any
    now: Any
    verdict: str


def _entry_of(each: Measurement) -> Entry:
    """The fingerprint also covers the harmonics and norms, which the check's reference shares."""
    block = observed(each.kernel, GENERIC_SHELLS).ravel()
    fingerprint = np.abs(block) @ np.sqrt(np.arange(1.0, block.size + 1)) + block.sum() / 2
    figures = {name: each.figures.get(name) for name in FIGURES}
    is_compiled = each.figures.get("model_counts") == COMPILED
    figures["model_cycles"] = round(each.figures["model_cycles"]) if is_compiled else None
    known = {name: value for name, value in figures.items() if value is not None}
    return known | {"fingerprint": float(f"{fingerprint:.12g}")}


def settings_of(case: Case) -> Entry:
    settings = {"quartet": case.momenta, "kind": str(case.kind), "target": case.target}
    limits = {"arch": case.arch, "max_registers": case.max_registers}
    return settings | {k: v for k, v in limits.items() if v} | {"pipeline": case.pipeline}


def baseline_text(target: str, arch: str, nvcc: str | None, found: Mapping[Case, Outcome]) -> str:
    """One line for each kernel, so that a change shows well in a diff."""
    entries, orders = [], {}
    for case, each in found.items():
        if isinstance(each, str):
            entries.append(settings_of(case) | {"refused": each})
            continue
        text = packed(orders_of(each.kernel))
        orders[key := checksum(text.encode())[:12]] = text
        entries.append(settings_of(case) | _entry_of(each) | {"orders": key})
    head = json.dumps({"version": VERSION, "target": target, "arch": arch, "nvcc": nvcc})
    kernels = ",\n".join(map(json.dumps, entries))
    return (
        f'{head[:-1]},\n"kernels": [\n{kernels}\n],\n"orders": {json.dumps(orders, indent=0)}}}\n'
    )


@dataclass
class Baseline:
    version: int
    target: str
    """The one whose plain kernels are compiled, and which a pipeline may not refuse."""
    arch: str
    nvcc: str | None
    entries: dict[Case, Entry]
    orders: dict[str, Orders]

    @staticmethod
    def read(path: str) -> Baseline:
        if not os.path.exists(path):
            raise InputError(f"there is no baseline {path}; record one with --update")
        try:
            return Baseline._of(json.loads(decode(read_bytes(path))))
        except KeyError as error:
            raise InputError(f"the baseline {path} is damaged: it lacks {error}") from None
        except (ValueError, TypeError, AttributeError, RecursionError, zlib.error) as error:
            raise InputError(f"the baseline {path} is damaged: {error}") from None

    @staticmethod
    def _of(stored: Entry) -> Baseline:
        if type(version := stored["version"]) is not int:
            raise InputError(f"its version is {version!r}, not an integer")
        if not 1 <= version <= VERSION:
            raise InputError(f"format {version!r} needs a newer rcgc")
        target, arch = stored["target"], stored["arch"]
        if target not in TARGETS or not isinstance(arch, str) or not stored["kernels"]:
            raise InputError("its settings or kernels are missing")
        # Earlier releases recorded any word as the architecture where they did not need one.
        arch = arch if re.fullmatch(ARCH_PATTERN, arch) or version >= 3 else USUAL_ARCH
        entries = {}
        for entry in stored["kernels"]:
            _check_entry(entry, version)
            own = {"target": target, "arch": arch, "kind": "plain"} | entry
            where = own["target"], Kind.named(own["kind"]), own["arch"], own.get("max_registers")
            entries[Case(Quartet.of(own["quartet"]), own["pipeline"], *where)] = entry
        orders = {key: unpacked(text) for key, text in stored.get("orders", {}).items()}
        return Baseline(version, target, arch, stored["nvcc"], entries, orders)

    def changes(self, case: Case, found: Outcome) -> Iterator[Change]:
        old = self.entries.get(case, {})
        if isinstance(found, str) or "refused" in old:
            if old and isinstance(found, str) != ("refused" in old):
                is_lost = isinstance(found, str)
                values = ("taken", found, "WORSE") if is_lost else ("refused", "taken", "better")
                yield Change(case, "kernel", *values)
            return
        new = _entry_of(found)
        # Versions 1 and 2 did not add a subroutine's spills to its kernel's.
        if self.version < 3 and "spills_of_worst_function" in found.figures:
            new["spills"] = found.figures["spills_of_worst_function"]
        # Version 1 counted only the table of one axis in a factored class's peak.
        is_partial = self.version == 1 and found.figures["vrr_form"] == "factored"
        for name in FIGURES[1:] if is_partial else FIGURES:
            before, now = old.get(name), new.get(name)
            if before is None or now is None:
                continue
            # Cycles are rounded, which alone can move them by one.
            margin = max(1, MODEL_MARGIN * before) if name == "model_cycles" else 0
            if abs(now - before) > margin:
                yield Change(case, name, before, now, "WORSE" if now > before else "better")
        fingerprints = (new | old)["fingerprint"], new["fingerprint"]
        if not math.isclose(*fingerprints, rel_tol=_FINGERPRINT_TOLERANCE):
            yield Change(case, "integrals", *fingerprints, "WRONG")

    def explanation(self, found: Measurement) -> str:
        """Where a kernel's order has changed."""
        if (old := self.orders.get(self.entries[found.case].get("orders", ""))) is None:
            return "the baseline keeps no orders; --update records them"
        listed = list(islice(differences(old, orders_of(found.kernel)), _GRAPHS_NAMED))
        return "; ".join(listed) or "every graph has the same nodes in the same order"


def _check_entry(entry: Entry, version: int) -> None:
    name = f"the entry for {entry['quartet']}"
    if not isinstance(entry["pipeline"], str) or not isinstance(entry.get("orders", ""), str):
        raise InputError(f"{name} has a pipeline or orders that are not text")
    if "refused" in entry:
        return
    if version > 1 and type(entry["fingerprint"]) is not float:
        raise InputError(f"{name} has no fingerprint")
    figures = [entry["peak_live"], entry["flops"], *map(entry.get, FIGURES)]
    if any(each is not None and type(each) is not int for each in figures):
        raise InputError(f"{name} has a figure that is no integer")
