"""`rcgc cache`"""

from __future__ import annotations

import argparse

from rcgc.backends.kernels.cache import cache_folders, cache_root, clear_folder
from rcgc.commands.guard import one_line


def run(arguments: argparse.Namespace) -> int:
    if arguments.fill is not None:
        from rcgc.commands.fill import fill

        print(f"{fill(arguments)} classes are ready for {one_line(arguments.fill)}")
    print(f"Kernel cache: {one_line(cache_root())}")
    total = count = 0
    for folder in cache_folders():
        sizes = [
            path.stat().st_size for path in folder.iterdir() if path.suffix in (".so", ".cubin")
        ]
        total, count = total + sum(sizes), count + len(sizes)
        if arguments.clear:
            clear_folder(folder)
        else:
            print(f"  {folder.name:44} {len(sizes):4} kernels {sum(sizes) / 1e6:7.1f} MB")
    verb = "Removed" if arguments.clear else "In all:"
    print(f"{verb} {count} kernels, {total / 1e6:.1f} MB")
    return 0
