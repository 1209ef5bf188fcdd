#pragma once
// scale * rho^(m + 1/2) * F_m(rho R^2) for every order, from the table that the CPU backend uses.
// Beyond the table that product no longer depends on rho, so rho is clamped and nothing diverges.
#include "launch.cuh"

// 1 / x and 1 / sqrt(x) by way of rsqrt: a division would call a subroutine, which costs registers.
INLINE double inverse_root(double x) {
#ifdef __CUDACC__
  double y;
  asm("rsqrt.approx.ftz.f64 %0, %1;" : "=d"(y) : "d"(x));
#else
  // As coarse as the instruction, so that the host build tests the refinement.
  double y = 1 / sqrt(x) * (1 + 2e-6);
#endif
  const double e = 1 - x * y * y;
  return y + y * e * (0.5 + e * (0.375 + e * 0.3125));
}

INLINE float inverse_root(float x) {
#ifdef __CUDACC__
  const float y = rsqrtf(x);
#else
  const float y = 1 / sqrtf(x);
#endif
  return y + 0.5f * y * (1 - x * y * y);
}

// Two coefficients in one load.
struct alignas(2 * sizeof(real)) real_pair {
  real first, second;
};

INLINE void boys_values(const launch &job, const primitive_pair &bra, const primitive_pair &ket,
                        real attenuation, real sign, real (&values)[ORDER + 1]) {
  const real x = gap(bra, ket, 0), y = gap(bra, ket, 1), z = gap(bra, ket, 2), r2 = x * x + y * y + z * z;
  const real width = bra_inverse(bra) + ket_inverse(ket) + attenuation, far = r2 * (real)job.over_boys_limit;
  const real root = inverse_root(width > far ? width : far), rho = root * root;
  const real position = 10 * r2 * rho;
  const int index = (int)(position + (real)0.5);
  const real_pair *row = (const real_pair *)job.boys_rows + 4 * index;
  const real_pair c0 = row[0], c2 = row[1], c4 = row[2], c6 = row[3];
  const real d = position - index;
  real f = c6.first, decay = 1;
  f = ((((f * d + c4.second) * d + c4.first) * d + c2.second) * d + c2.first) * d + c0.second;
  f = f * d + c0.first;
  UNROLLED for (int k = SINGLE ? 4 : 7; k > 0; k--) decay = 1 - decay * d * (real)(0.1 / k);
  decay *= c6.second;
  values[ORDER] = f;
  UNROLLED for (int m = ORDER - 1; m >= 0; m--)
    values[m] = f = ((real)0.2 * position * f + decay) * (real)(1.0 / (2 * m + 1));
  real scale = (real)(bra.scale * ket.scale) * sign * root;
  UNROLLED for (int m = 0; m <= ORDER; m++, scale *= rho) values[m] *= scale;
}
