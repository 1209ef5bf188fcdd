"""Integrals to 40 digits."""

import itertools

import mpmath
import numpy as np


def exact_cartesian_integral(shells, powers):
    """By McMurchie and Davidson's Hermite expansion, which has no HRR, to 40 digits."""

    def expansion(one, other, own_powers):
        (a, at_a), (b, at_b) = one, other
        p, weights = a + b, []
        centre = [(a * x + b * y) / p for x, y in zip(at_a, at_b, strict=True)]
        for axis in range(3):
            terms = [mpmath.exp(-a * b / p * (at_a[axis] - at_b[axis]) ** 2)]
            for origin, power in zip((at_a, at_b), own_powers, strict=True):
                for _ in range(power[axis]):
                    old = [0, *terms, 0, 0]
                    terms = [
                        old[t] / (2 * p)
                        + (centre[axis] - origin[axis]) * old[t + 1]
                        + (t + 1) * old[t + 2]
                        for t in range(len(terms) + 1)
                    ]
            weights.append(terms)
        return p, centre, weights

    with mpmath.workdps(40):
        shells = [(mpmath.mpf(e), [mpmath.mpf(x) for x in centre]) for e, centre in shells]
        p, at_p, bra = expansion(*shells[:2], powers[:2])
        q, at_q, ket = expansion(*shells[2:], powers[2:])
        rho, gap = p * q / (p + q), [x - y for x, y in zip(at_p, at_q, strict=True)]
        known = {}

        def coulomb(n, orders):
            if (n, orders) not in known:
                axis = next((axis for axis in range(3) if orders[axis]), None)
                if axis is None:
                    boys = mpmath.hyp1f1(n + 0.5, n + 1.5, -rho * mpmath.fdot(gap, gap)) / (
                        2 * n + 1
                    )
                    known[n, orders] = (-2 * rho) ** n * boys
                else:
                    lower = [
                        tuple(o - k * (i == axis) for i, o in enumerate(orders)) for k in (1, 2)
                    ]
                    known[n, orders] = gap[axis] * coulomb(n + 1, lower[0])
                    if orders[axis] > 1:
                        known[n, orders] += (orders[axis] - 1) * coulomb(n + 1, lower[1])
            return known[n, orders]

        axes = [
            np.convolve(bra[i], [w * (-1) ** t for t, w in enumerate(ket[i])]) for i in range(3)
        ]
        total = mpmath.fsum(
            axes[0][t] * axes[1][u] * axes[2][v] * coulomb(0, (t, u, v))
            for t, u, v in itertools.product(*(range(len(axis)) for axis in axes))
        )
        return float(total * 2 * mpmath.pi**2.5 / (p * q * mpmath.sqrt(p + q)))
