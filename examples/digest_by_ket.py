"""A digestion that takes one component of the ket at a time, and reads each integral only twice.

    rcgc report --molecule examples/molecules/water5.xyz --basis 6-31g --target c \
        --load-pass-plugin examples/digest_by_ket.py \
        --pipeline default --pipeline default,digest-by-ket
"""

from dataclasses import dataclass

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.passes import ModulePass

from rcgc.plugin import CONTRACTIONS, digests_in, nests_for


@dataclass(frozen=True)
class DigestByKet(ModulePass):
    """Loop over c and d, and unroll a and b. `rows` values of d go together."""

    name = "digest-by-ket"

    rows: int = 1

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        for digest in digests_in(op):
            nests = []
            # J and K have densities of their own, so no nest serves both.
            for matrix in ("J", "K"):
                together = [each for each in CONTRACTIONS if each.matrix == matrix]
                nests += nests_for(together, digest.sizes, "cdba", {"c": 1, "d": self.rows})
            digest.set_nests(nests)
