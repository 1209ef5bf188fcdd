"""apply-order: take the order of graphs from a file, such as an outside solver has written.

The file lists nodes by their ids in `-t graphml`, as a JSON list or parted by spaces, commas or
lines. It may cover several graphs and classes. A graph that it does not name keeps its order.
"""

from __future__ import annotations

import json
import re
import sys
from collections import defaultdict
from dataclasses import dataclass

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.passes import ModulePass

from rcgc.dialects.eri.classes import Use
from rcgc.dialects.eri.kernel import kernels_in
from rcgc.dialects.errors import PipelineError
from rcgc.passes.analyses.digraphs import checked_order, titled_graphs
from rcgc.passes.analyses.graph import apply_order
from rcgc.passes.manager.phases import Phase
from rcgc.passes.manager.tables import read_small_file


@dataclass(frozen=True)
class ApplyOrderPass(ModulePass):
    """Put the nodes in the order that `file` lists."""

    name = "apply-order"
    PHASE = Phase.SCHEDULE

    file: str

    @property
    def outside_input(self) -> bytes:
        """The file may change, as a plug-in may."""
        return read_small_file(self.file)

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        orders, graphs = self._orders(), dict(titled_graphs(op))
        owners = {title.partition(".")[0] for title in graphs}
        # A gradient comes here before and after its reversal, with other graphs each time.
        classes = (kernel.kernel_class for kernel in kernels_in(op))
        complete = owners - {each.name for each in classes if each.use is Use.GRADIENT}
        for title in orders.keys() - graphs.keys():
            if title.partition(".")[0] in complete:
                raise PipelineError(f"{self.file} names {title[:80]!r}, which is no graph here")
        if owners.isdisjoint(title.partition(".")[0] for title in orders):
            print(f"warning: {self.name} found none of this kernel's graphs", file=sys.stderr)
        for title in graphs.keys() & orders.keys():
            block = graphs[title].block
            apply_order(block, checked_order(f"{self.file}, for {title},", block, orders[title]))

    def _orders(self) -> dict[str, list[str]]:
        content = read_small_file(self.file)
        text = content.decode(json.detect_encoding(content), errors="replace")
        orders = defaultdict(list)
        for word in re.findall(r"[^\s,;\[\]\"']+", re.sub(r"#.*", "", text)):
            if word.count(".") != 2:
                raise PipelineError(
                    f"{self.file} lists {word[:80]!r}, and not an id such as 1111.vrr0.e000_f000_m0"
                )
            title, _, name = word.rpartition(".")
            orders[title].append(name)
        if not orders:
            raise PipelineError(f"{self.file} lists no node")
        return orders
