#pragma once
// Tier 2 on chip: a team of threads takes each quartet from its primitives to J and K.
#include "digest.cuh"

enum { LARGEST_DENSITY = LARGER(LARGER(NA * NB, NC * ND), LARGER(NA, NB) * LARGER(NC, ND)) };

// A contraction's block of the density, loaded once. The compiler may not keep a load across an
// atomic, which might have changed it.
struct held_density {
  real values[LARGEST_DENSITY];

  __device__ __forceinline__ held_density(block_index k, block_index l, const double *in, long long stride) {
    UNROLLED for (int kl = 0; kl < k.count * l.count; kl++) values[kl] = in[kl / l.count * stride + kl % l.count];
  }
  template <class Line>
  __device__ __forceinline__ real dot(Line line, block_index k, block_index l) const {
    real total = 0;
    UNROLLED for (int kl = 0; kl < k.count * l.count; kl++)
      total += line[kl / l.count * k.stride + kl % l.count * l.stride] * values[kl];
    return total;
  }
};

// A warp takes whole contractions, or equal shares of them, so that few warps load each density.
enum {
  WARPS = TEAM / WARP,
  PARTS_IN_WARP = WARP / QUARTETS,
  SHARES = WARPS / (WARPS % 2 ? 1 : 2) / (WARPS % 3 ? 1 : 3)
};

INLINE void digest(const launch &job, const task &own, const tensor block) {
  int first_warp = 0;
  each_contraction(job, site_of(job, own), [&](CONTRACTION) INLINED {
    const int share = (part() / PARTS_IN_WARP + WARPS - first_warp) % WARPS;
    first_warp = (first_warp + SHARES) % WARPS;
    const int first = share * PARTS_IN_WARP + part() % PARTS_IN_WARP;
    if (share >= SHARES || first >= i.count * j.count) return;
    const held_density density(k, l, in, in_stride);
    ROLLED for (int ij = first; ij < i.count * j.count; ij += SHARES * PARTS_IN_WARP) {
      const real total = density.dot(block + (ij / j.count * i.stride + ij % j.count * j.stride), k, l);
      atomicAdd(out + ij / j.count * out_stride + ij % j.count, (double)(own.scale * total));
    }
  });
}

KERNEL_OF(TEAM, evaluate) {
  TEAM_MEMORY(slots);
  const tensor buffer{slots + threadIdx.x % QUARTETS};
  ROLLED EACH_TURN(first, QUARTETS) {
    const int number = first + threadIdx.x % QUARTETS;
    const task own = task_or_spare(job, number, end);
    contract<1>(job, own, buffer + SUMS_SLOT, buffer);
    transform(job, own, buffer + SUMS_SLOT, buffer);
    if (HAS_DIGEST && !job.blocks && number < end) digest(job, own, buffer + RESULT_SLOT);
    if (HAS_STORE && job.blocks && number < end)
      EACH(i, BLOCK, 0) job.blocks[(long long)number * BLOCK + i] = buffer[RESULT_SLOT + i];
    meet();
  }
}
