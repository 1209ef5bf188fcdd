"""Turning the habits of `mlir-opt`'s users into the flags that `rcgc-opt` parses."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence

from rcgc.commands.pass_runner import NUMERICS
from rcgc.dialects.errors import InputError
from rcgc.passes.manager.tables import is_table

STATS_FORMATS = ("text", "json")
_WITH_MOMENTA = ("--quartet", "--triple", "--metric")
_MLIR_FLAGS = {
    "--mlir-timing": "--time-passes",
    "--mlir-pass-pipeline-crash-reproducer": "--reproducer",
    "--mlir-very-unsafe-disable-verifier-on-parsing": "--disable-verify",
    "--verify-each=false": "--disable-verify",
    "--verify-each=0": "--disable-verify",
}
# These ask for what rcgc-opt does anyway.
_IMPLIED_FLAGS = (
    "--verify-each",
    "--verify-each=true",
    "--verify-each=1",
    "--mlir-disable-threading",
    "--mlir-print-ir-module-scope",
)


def _our_spelling(word: str) -> str:
    """MLIR's tools take long flags after one dash too, and prefix many with `mlir-`."""
    word = re.sub(r"^-(?=(mlir|pass|split|verify|allow)-)", "--", word)
    name, sign, value = word.partition("=")
    if word in _IMPLIED_FLAGS or word in _MLIR_FLAGS:
        return _MLIR_FLAGS.get(word, word)
    return _MLIR_FLAGS.get(name, re.sub(r"^--mlir-", "--", name)) + sign + value


def our_words(argv: Sequence[str], passes: Collection[str]) -> Iterator[str]:
    """A pass may be a flag, some flags go without a value, and a quartet may be negative."""
    pending = list(argv)
    while pending:
        flag, _, options = pending[0].partition("=")
        word = _our_spelling(pending.pop(0))
        if word in _IMPLIED_FLAGS:
            continue
        if flag.startswith("-") and (name := flag.lstrip("-")) in passes:
            word = f"--pass-pipeline={name}{{{options}}}"
        elif word == "--stats" and not (pending and pending[0] in STATS_FORMATS):
            word = "--stats=text"
        elif word == "--verify-numerics" and not (pending and pending[0] in NUMERICS):
            word = "--verify-numerics=float"
        elif word in _WITH_MOMENTA and pending:
            word += f"={pending.pop(0)}"
        yield word


def joined_pipeline(parts: Sequence[str]) -> str:
    """Several pipelines run one after another."""
    if len(parts := [part for part in parts if part.strip()]) > 1 and any(map(is_table, parts)):
        raise InputError("a tuned table is a whole pipeline, so no other pass can go with it")
    return ",".join(parts)
