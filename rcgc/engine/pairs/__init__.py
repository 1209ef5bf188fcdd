"""A molecule's shells and their pairs, with the bounds that screening needs."""

from rcgc.moved import names_from

__getattr__ = names_from("engine.pairs.shell_pairs", "build_pairs", "link", "ao_indices")
