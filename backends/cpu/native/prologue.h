#pragma once
// The vocabulary of generated code.
#include "kernel_abi.h"

#define CONSTANT static const
typedef real *tensor;
INLINE real reread(real value) { return value; }

// `keep` is 0 for sums that start afresh, and else 1. So one body serves a pair's first and later
// primitives, and nothing has to be cleared. Whatever the memory held before must be finite.
typedef struct {
  real *to;
  real keep;
} sums;

INLINE sums sums_at(sums s, int offset) { return (sums){s.to + offset, s.keep}; }
INLINE void add(sums s, int position, real value) { s.to[position] = s.keep * s.to[position] + value; }

typedef struct __attribute__((unused)) {
  real PA_x, PA_y, PA_z, WP_x, WP_y, WP_z, QC_x, QC_y, QC_z, WQ_x, WQ_y, WQ_z;
  real half_p, half_pp, half_q, half_qq, half_pq;
} geometry;

INLINE geometry geometry_of(const bra_primitive *bra, const ket_primitive *ket) {
  const real over_p = bra->inverse, over_q = splat(ket->inverse);
  const real x = bra->centre[0] - ket->centre[0], y = bra->centre[1] - ket->centre[1],
             z = bra->centre[2] - ket->centre[2];
  const real half_p = 0.5 * over_p, half_q = 0.5 * over_q;
  return (geometry){
      bra->offset[0], bra->offset[1], bra->offset[2], -over_p * x, -over_p * y, -over_p * z,
      splat(ket->offset[0]), splat(ket->offset[1]), splat(ket->offset[2]),
      over_q * x, over_q * y, over_q * z,
      half_p, -half_p * over_p, half_q, -half_q * over_q, half_p * over_q};
}

typedef struct __attribute__((unused)) {
  real PA, WP, QC, WQ, half_p, half_pp, half_q, half_qq, half_pq;
} axis_factors;

#define ALONG(name) (axis == 0 ? g.name##_x : axis == 1 ? g.name##_y : g.name##_z)
INLINE axis_factors along(geometry g, int axis) {
  return (axis_factors){ALONG(PA), ALONG(WP), ALONG(QC),  ALONG(WQ), g.half_p,
                        g.half_pp, g.half_q,  g.half_qq, g.half_pq};
}

INLINE separation separation_of(const double *r) {
  return (separation){splat(r[0]), splat(r[1]), splat(r[2])};
}
