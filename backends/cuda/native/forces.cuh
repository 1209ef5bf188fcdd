#pragma once
// A derivative class, in either tier: one thread takes a quartet to forces on its centres.
#include "prologue.cuh"

enum { COMPONENTS = 3 * CENTRES };

// 4 D[a,b] D[c,d] - 2 k sum over densities of (D[a,c] D[b,d] + D[a,d] D[b,c])
INLINE real pair_density(const launch &job, const task &own, int i) {
  const shell_pair &bra = job.bras.pairs[own.bra], &ket = job.kets.pairs[own.ket];
  const int ab = i / (NC * ND), cd = i % (NC * ND);
  const long long a = (bra.first_ao + ab / NB) * job.aos, b = (bra.second_ao + ab % NB) * job.aos;
  const int c = ket.first_ao + cd / ND, d = ket.second_ao + cd % ND;
  real gamma = 0;
  if (job.coulombs)
    gamma = 4 * job.packed_densities[job.bras.packed + (long long)own.bra * NA * NB + ab] *
            job.packed_densities[job.kets.packed + (long long)own.ket * NC * ND + cd];
  ROLLED for (int n = 0; n < job.exchanges; n++) {
    const double *in = job.densities + n * job.aos * job.aos;
    gamma -= 2 * job.exchange_scale * (in[a + c] * in[b + d] + in[a + d] * in[b + c]);
  }
  return gamma * own.scale;
}

INLINE void push(const launch &job, int ao, int axis, real force, bool spare) {
  const bool shared = __all_sync(FULL_WARP, ao == __shfl_sync(FULL_WARP, ao, 0));
  if (shared)
    UNROLLED for (int offset = WARP / 2; offset; offset /= 2)
      force += __shfl_down_sync(FULL_WARP, force, offset);
  if (shared ? threadIdx.x % WARP == 0 : !spare) atomicAdd(job.forces + 3 * ao + axis, force);
}

KERNEL(evaluate) {
  const long long number = thread_number();
  if (number / WARP * WARP >= job.task_count) return;
  const bool spare = number >= job.task_count;
  task own = job.tasks[spare ? job.task_count - 1 : number];
  // The kernel for one centre runs on (cd|ab), from the list that was made for (ab|cd).
  if (CENTRES == 1) own = task{own.ket, own.bra, own.cut, own.scale};
  real totals[6] = {};
  if (!spare) {
#if TIER == 1
    real block[COMPONENTS * BLOCK];
    integrals(job, own, block);
#else
    integrals(job, own, buffer_of(job, number));
    const tensor block = buffer_of(job, number) + RESULT_SLOT;
#endif
#if TIER == 1 && BLOCK <= 64
    UNROLLED
#else
    ROLLED
#endif
    for (int i = 0; i < BLOCK; i++) {
      const real gamma = pair_density(job, own, i);
      UNROLLED for (int k = 0; k < COMPONENTS; k++) totals[k] += gamma * block[k * BLOCK + i];
    }
  }
  const shell_pair &bra = job.bras.pairs[own.bra], &ket = job.kets.pairs[own.ket];
  UNROLLED for (int axis = 0; axis < 3; axis++) {
    push(job, bra.first_ao, axis, totals[axis], spare);
    if (CENTRES == 2) push(job, bra.second_ao, axis, totals[3 + axis], spare);
    push(job, (CENTRES == 2 ? ket : bra).second_ao, axis, -totals[axis] - totals[3 + axis], spare);
  }
}
