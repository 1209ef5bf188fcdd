#pragma once
// Tier 1: one thread takes a quartet from its primitives to J and K, in registers.
#include "digest.cuh"

#if BLOCK <= 256
#define BY_SIZE UNROLLED
#else
#define BY_SIZE ROLLED
#endif

// If the whole warp adds to the same elements, it sums first and one lane adds.
INLINE void digest(const launch &job, const task &own, const site &at, const real *block) {
  const bool one_bra = __all_sync(FULL_WARP, own.bra == __shfl_sync(FULL_WARP, own.bra, 0));
  each_contraction(job, at, [&](CONTRACTION) INLINED {
    const held_density density(k, l, in, in_stride);
    BY_SIZE for (int ij = 0; ij < i.count * j.count; ij++) {
      real total = own.scale * density.dot(block + ij / j.count * i.stride + ij % j.count * j.stride, k, l);
      if (is_bra && one_bra)
        UNROLLED for (int offset = WARP / 2; offset; offset /= 2)
          total += __shfl_down_sync(FULL_WARP, total, offset);
      if (is_bra && one_bra ? threadIdx.x % WARP == 0 : own.scale != 0)
        atomicAdd(out + ij / j.count * out_stride + ij % j.count, (double)total);
    }
  });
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
