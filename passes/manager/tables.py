"""Tuned tables: a pipeline for each class, as `rcgc tune` writes them.

A pipeline that ends in `.json` names such a file. It is read once, and goes on as its own short
JSON text. So caches, libraries and pickles depend on what it says, and not on where it lies.
"""

from __future__ import annotations

import json
import logging
import re
from functools import cache
from typing import Any

from rcgc.dialects.eri.classes import KernelClass
from rcgc.dialects.errors import PipelineError
from rcgc.dialects.warps import ARCH_PATTERN
from rcgc.passes.analyses.shared_memory import USUAL_ARCH

VERSION = 1
_LARGEST_FILE = 16 << 20


def read_small_file(path: str) -> bytes:
    try:
        with open(path, "rb") as stream:
            content = stream.read(_LARGEST_FILE + 1)
    except (OSError, ValueError) as error:
        raise PipelineError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if len(content) > _LARGEST_FILE:
        raise PipelineError(f"{path} is larger than the limit of {_LARGEST_FILE >> 20} MB")
    return content


def _checked_table(content: bytes | str, where: str) -> dict[str, Any]:
    try:
        table: dict[str, Any] = json.loads(content)
        if type(table["version"]) is not int:
            raise ValueError("its version is not an integer")
        if table["version"] != VERSION:
            raise PipelineError(f"{where} has format {table['version']!r}, and needs a newer rcgc")
        if table["target"] not in ("c", "cuda"):
            raise ValueError("its target is neither c nor cuda")
        if not re.fullmatch(ARCH_PATTERN, table.get("arch") or USUAL_ARCH):
            raise ValueError("its arch is no architecture such as sm_80")
        for name, entry in table["classes"].items():
            if not re.fullmatch("[0-6]{4}a?b?[rmh]?p?q?s?", name):
                raise ValueError(f"{name[:40]!r} is no class such as 2111")
            if not isinstance(entry["pipeline"], str) or is_table(entry["pipeline"]):
                raise ValueError(f"class {name} has no list of passes")
    except PipelineError:
        raise
    except KeyError as error:
        raise PipelineError(f"{where} is not a table of rcgc tune: it lacks {error}") from None
    except (ValueError, TypeError, AttributeError, RecursionError) as error:
        raise PipelineError(f"{where} is not a table of rcgc tune: {error}") from None
    return table


def read_table(path: str) -> dict[str, Any]:
    return _checked_table(read_small_file(path), path)


def is_table(pipeline: str) -> bool:
    return pipeline.startswith("{") or pipeline.lower().endswith(".json")


def resolved(pipeline: str) -> str:
    """The same pipeline, with no need of a table's file."""
    if not is_table(pipeline) or pipeline.startswith("{"):
        return pipeline
    table = read_table(pipeline)
    classes = {name: {"pipeline": entry["pipeline"]} for name, entry in table["classes"].items()}
    short = {"version": VERSION, "target": table["target"], "classes": classes}
    arch = {"arch": table["arch"]} if table.get("arch") else {}
    return json.dumps(short | arch, sort_keys=True)


def as_in_a_manifest(pipeline: str) -> str:
    """A library has an architecture of its own, and lists its table without one."""
    if not pipeline.startswith("{"):
        return pipeline
    table = _checked_table(pipeline, "the pipeline")
    return json.dumps({key: table[key] for key in table if key != "arch"}, sort_keys=True)


@cache
def _pipelines(text: str, target: str) -> dict[str, str]:
    table = _checked_table(text, "the pipeline")
    listed = table["classes"] if table["target"] == target else {}
    return {name: entry["pipeline"] for name, entry in listed.items()}


@cache
def warn_once(message: str) -> None:
    logging.getLogger("rcgc").warning("%s", message)


def warn_if_tuned_for_another(pipeline: str, target: str, arch: str) -> None:
    if not is_table(pipeline):
        return
    table = _checked_table(resolved(pipeline), "the pipeline")
    if table["target"] != target:
        warn_once(
            f"the table was tuned for {table['target']}, "
            f"so the kernels for {target} take the default pipeline"
        )
    elif table.get("arch", arch := arch or USUAL_ARCH) != arch:
        warn_once(f"the table was tuned for {table['arch']}, and may lose to `default` on {arch}")


def pipeline_for(table: str, target: str, wanted: KernelClass | None) -> str:
    """An FP32 kernel with no entry follows its FP64 twin. All others without one take `default`."""
    listed = _pipelines(resolved(table), target)
    if wanted is None:
        return "default"
    twin = wanted._replace(is_single=False)
    return listed.get(wanted.name, listed.get(twin.name, "default"))


def all_pipelines(pipeline: str, target: str) -> list[str]:
    if not is_table(pipeline):
        return [pipeline]
    return list(dict.fromkeys(["default", *_pipelines(resolved(pipeline), target).values()]))
