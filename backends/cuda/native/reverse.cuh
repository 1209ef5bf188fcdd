#pragma once
// A reversed class: one thread takes a quartet from the densities to the forces on its four centres.
#include "forces.cuh"

INLINE void pair_density(const launch &job, const task &own, real *gamma) {
  digest_site at{site_of(job, own)};
  at.pair_density = gamma;
#if BLOCK <= 256
  UNROLLED
#endif
  for (int i = 0; i < BLOCK; i++) gamma[i] = 0;
  ROLLED for (int n = 0; n < job.coulombs; n++) {
    at.density = job.packed_densities + n * job.packed;
    at.weight = own.scale * job.product_weights[n];
    digest_coulomb(at);
  }
  ROLLED for (int n = 0; n < job.exchanges; n++) {
    at.density = job.densities + n * job.aos * job.aos;
    at.weight = own.scale * job.product_weights[job.coulombs + n];
    digest_exchange(at);
  }
}

INLINE void run_backwards(const launch &job, const task &own, real *gradient) {
  const separation of_bra = separation_of(job.bras.pairs[own.bra]), of_ket = separation_of(job.kets.pairs[own.ket]);
  real seeds[ACCUMULATORS], tape[TAPE + 1], contracted[ACCUMULATORS] = {}, work[WORK + 1];
  pair_density(job, own, DENSITY_AT(seeds, tape));
  transposed(of_bra, of_ket, tape, seeds);
  combinations<1> weights;
  each_primitive(job, own, weights, [&](const primitive_pair &bra, const primitive_pair &ket, const real *boys, bool) {
    vrr(bra, ket, boys, sums{contracted, bra, ket, false}, work, seeds, gradient);
  });
  own_parts(of_bra, of_ket, contracted, tape, gradient, work);
}

KERNEL(evaluate) {
  ROLLED EACH_TURN(first, THREADS) {
    const int number = first + threadIdx.x;
    if (number / WARP * WARP >= end) return;
    const task own = task_or_spare(job, number, end);
    const bool spare = number >= end;
    real gradient[9] = {};
    if (!spare) run_backwards(job, own, gradient);
    const shell_pair &bra = job.bras.pairs[own.bra], &ket = job.kets.pairs[own.ket];
    UNROLLED for (int axis = 0; axis < 3; axis++) {
      const double by_ab = gradient[axis], by_cd = gradient[3 + axis], by_ac = gradient[6 + axis];
      push(job, force_on(job, bra.first_ao, axis), by_ab + by_ac, spare);
      push(job, force_on(job, bra.second_ao, axis), -by_ab, spare);
      push(job, force_on(job, ket.first_ao, axis), by_cd - by_ac, spare);
      push(job, force_on(job, ket.second_ao, axis), -by_cd, spare);
    }
  }
}
