#pragma once
// Tier 1: one thread takes a quartet from its primitives to J and K, in registers.
#include "digest.cuh"

#if BLOCK <= 256
#define BY_SIZE UNROLLED
#else
#define BY_SIZE ROLLED
#endif

INLINE void digest(const launch &job, const task &own, const site &at, const real *block) {
#if HAS_DIGEST
  const bool one_bra = __all_sync(FULL_WARP, own.bra == __shfl_sync(FULL_WARP, own.bra, 0));
  ROLLED for (int n = 0; n < job.coulombs; n++) {
    const long long first = n * job.packed;
    digest_coulomb({at, block, job.packed_densities + first, job.packed_coulomb + first, own.scale, one_bra});
  }
  ROLLED for (int n = 0; n < job.exchanges; n++) {
    const long long first = n * job.aos * job.aos;
    digest_exchange({at, block, job.densities + first, job.exchange + first, own.scale, one_bra});
  }
#endif
}

template <int N>
INLINE void evaluate_with(const launch &job) {
  ROLLED EACH_TURN(first, THREADS) {
    const int number = first + threadIdx.x;
    if (number / WARP * WARP >= end) return;
    const task own = task_or_spare(job, number, end);
    real contracted[N * SUMS];
    contract<N>(job, own, contracted, nullptr);
    UNROLLED for (int n = 0; n < N; n++) {
      const int kets = N > 1 ? job.contractions[2] * job.contractions[3] : 1;
      const int combination = N > 1 ? job.first_combination + n : 0;
      if (n && combination >= job.contractions[0] * job.contractions[1] * kets) break;
      real block[BLOCK];
      transform(job, own, contracted + n * SUMS, block);
      if (HAS_DIGEST && (N > 1 || !job.blocks))
        digest(job, own, site_of(job, own, combination / kets, combination % kets), block);
      if (HAS_STORE && N == 1 && job.blocks && number < end)
        BY_SIZE for (int i = 0; i < BLOCK; i++) job.blocks[(long long)number * BLOCK + i] = block[i];
    }
  }
}

KERNEL(evaluate) { evaluate_with<1>(job); }

#if COMBINATIONS > 1
KERNEL(evaluate_general) { evaluate_with<COMBINATIONS>(job); }
#endif
