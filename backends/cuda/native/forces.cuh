#pragma once
// A derivative class, in any memory: a thread or a team takes a quartet to forces on its centres.
#include "digest.cuh"

enum { COMPONENTS = 3 * CENTRES };

// 4 D[a,b] D[c,d] - 2 k sum over densities of (D[a,c] D[b,d] + D[a,d] D[b,c])
INLINE real pair_density(const launch &job, const site &at, int element) {
  const int ab = element / (NC * ND), cd = element % (NC * ND);
  const long long a = at.a.first + ab / NB, b = at.b.first + ab % NB, aos = job.aos;
  const int c = at.c.first + cd / ND, d = at.d.first + cd % ND;
#define COULOMB_PRODUCT(i, j, k, l) \
  +(real)job.packed_densities[at.i##j + i##j] * (real)job.packed_densities[at.k##l + k##l]
#define EXCHANGE_PRODUCT(i, j, k, l) +(real)in[i * aos + j] * (real)in[k * aos + l]
  real gamma = job.coulombs ? 4 * (EACH_COULOMB(COULOMB_PRODUCT)) : 0;
  ROLLED for (int n = 0; n < job.exchanges; n++) {
    const double *in = job.densities + n * aos * aos;
    gamma -= (real)(2 * job.exchange_scale) * (EACH_EXCHANGE(EXCHANGE_PRODUCT));
  }
  return gamma;
}

INLINE void push(const launch &job, int ao, int axis, double force, bool spare) {
  const bool shared = __all_sync(FULL_WARP, ao == __shfl_sync(FULL_WARP, ao, 0));
  if (shared)
    UNROLLED for (int offset = WARP / 2; offset; offset /= 2)
      force += __shfl_down_sync(FULL_WARP, force, offset);
  if (shared ? threadIdx.x % WARP == 0 : !spare) atomicAdd(job.forces + 3 * ao + axis, force);
}

INLINE void add_forces(const launch &job, task own, const tensor contracted, const tensor space, bool spare) {
  // The kernel for one centre runs on (cd|ab), from the list that was made for (ab|cd).
  if (CENTRES == 1) own = task{own.ket, own.bra, own.cut, own.scale};
  real totals[6] = {};
  if (QUARTETS || !spare) {
    contract<1>(job, own, contracted, space);
    transform(job, own, contracted, space);
    const site at = site_of(job, own);
#if TIER == 1 && BLOCK <= 64
    UNROLLED for (int i = 0; i < BLOCK; i++) {
#else
    EACH(i, BLOCK, 0) {
#endif
      const real gamma = own.scale * pair_density(job, at, i);
      UNROLLED for (int k = 0; k < COMPONENTS; k++) totals[k] += gamma * space[RESULT_SLOT + k * BLOCK + i];
    }
  }
  const shell_pair &bra = job.bras.pairs[own.bra], &ket = job.kets.pairs[own.ket];
  UNROLLED for (int axis = 0; axis < 3; axis++) {
    const double on_first = totals[axis], on_second = totals[3 + axis];
    push(job, bra.first_ao, axis, on_first, spare);
    if (CENTRES == 2) push(job, bra.second_ao, axis, on_second, spare);
    push(job, (CENTRES == 2 ? ket : bra).second_ao, axis, -on_first - on_second, spare);
  }
}

#if QUARTETS
KERNEL_OF(TEAM, evaluate) {
  TEAM_MEMORY(slots);
  const tensor buffer{slots + threadIdx.x % QUARTETS};
  ROLLED EACH_TURN(first, QUARTETS) {
    const int number = first + threadIdx.x % QUARTETS;
    add_forces(job, task_or_spare(job, number, end), buffer + SUMS_SLOT, buffer, number >= end);
    meet();
  }
}
#else
KERNEL(evaluate) {
  ROLLED EACH_TURN(first, THREADS) {
    const int number = first + threadIdx.x;
    if (number / WARP * WARP >= end) return;
#if TIER == 1
    real contracted[SUMS], space[COMPONENTS * BLOCK];
#else
    const tensor space = buffer_of(job, number), contracted = space + SUMS_SLOT;
#endif
    add_forces(job, task_or_spare(job, number, end), contracted, space, number >= end);
  }
}
#endif
