"""How much shared memory each architecture has. A cached run reads this without xDSL."""

USUAL_ARCH = "sm_80"
# KB of shared memory that one block may ask for. Any other architecture has at least 48.
_SHARED_KB = {
    70: 96,
    72: 96,
    75: 64,
    80: 163,
    86: 99,
    87: 163,
    89: 99,
    90: 227,
    100: 227,
    103: 227,
    110: 227,
    120: 99,
    121: 99,
}


def shared_budget(arch: str) -> int:
    digits = "".join(filter(str.isdigit, arch or USUAL_ARCH))
    return _SHARED_KB.get(int(digits or 0), 48) << 10
