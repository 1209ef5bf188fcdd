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

INLINE void boys_values(const launch &job, const primitive_pair &bra, const primitive_pair &ket,
                        bool attenuated, bool negated, double (&values)[ORDER + 1]) {
  const double x = bra.centre[0] - ket.centre[0], y = bra.centre[1] - ket.centre[1],
               z = bra.centre[2] - ket.centre[2], r2 = x * x + y * y + z * z;
  const double width = bra.inverse + ket.inverse + (attenuated ? job.attenuation : 0);
  const double root = inverse_root(fmax(width, r2 * job.over_boys_limit)), rho = root * root;
  const double position = 10 * r2 * rho;
  const int index = (int)(position + 0.5);
  const double *row = job.boys_rows + 8 * index, d = position - index;
  double f = row[6], decay = 1;
  UNROLLED for (int k = 5; k >= 0; k--) f = f * d + row[k];
  UNROLLED for (int k = 7; k > 0; k--) decay = 1 - decay * d * (0.1 / k);
  decay *= row[7];
  values[ORDER] = f;
  UNROLLED for (int m = ORDER - 1; m >= 0; m--)
    values[m] = f = (0.2 * position * f + decay) * (1.0 / (2 * m + 1));
  double scale = bra.scale * ket.scale * (negated ? -root : root);
  UNROLLED for (int m = 0; m <= ORDER; m++, scale *= rho) values[m] *= scale;
}
