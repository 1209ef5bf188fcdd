"""The geometric factors of the recurrences in `terms`: their only definition.

The inputs are 1 / p and 1 / q, for the pairs' total exponents, and the vectors P - A, Q - C and
P - Q. Reverse mode also needs twice each shell's exponent. The HRR has only R, which is A - B on
the bra and C - D on the ket.
"""

from rcgc.dialects.eri.terms import AXES
from rcgc.dialects.factors import Factors

EXPONENTS = ("twice_a", "twice_b", "twice_c", "twice_d")
VRR_FACTORS = Factors(
    [
        "over_p",
        "over_q",
        *(f"{name}_{axis}" for name in ("PA", "QC", "PQ") for axis in AXES),
        *EXPONENTS,
    ],
    {
        **{f"WP_{axis}": f"-over_p * PQ_{axis}" for axis in AXES},
        **{f"WQ_{axis}": f"over_q * PQ_{axis}" for axis in AXES},
        "half_p": "0.5 * over_p",
        "half_q": "0.5 * over_q",
        "half_pp": "-half_p * over_p",
        "half_qq": "-half_q * over_q",
        "half_pq": "half_p * over_q",
    },
)
HRR_FACTORS = Factors([f"R_{axis}" for axis in AXES], {})

AXIS_FACTORS = {name.removesuffix("_x") for name in VRR_FACTORS.names if name[-2:] not in "_y_z"}
AXIS_FACTORS -= set(EXPONENTS)
"""What the table of a factored VRR may use. There a vector stands for its part along the axis."""
TABLE_FACTORS = Factors(sorted(AXIS_FACTORS), {})


def along(axis: str, name: str) -> str:
    return name if name in VRR_FACTORS.names else f"{name}_{axis}"
