#pragma once
// Tier 2 on chip: a team of threads takes each quartet from its primitives to J and K.
#include "digest.cuh"

INLINE void digest(const launch &job, const task &own, const tensor block) {
  int first_part = 0;
  each_contraction(job, site_of(job, own), [&](CONTRACTION) INLINED {
    EACH(ij, i.count * j.count, first_part) {
      const tensor line = block + (ij / j.count * i.stride + ij % j.count * j.stride);
      real total = 0;
      ROLLED for (int kk = 0; kk < k.count; kk++)
        UNROLLED for (int ll = 0; ll < l.count; ll++)
          total += line[kk * k.stride + ll * l.stride] * (real)in[kk * in_stride + ll];
      atomicAdd(out + ij / j.count * out_stride + ij % j.count, (double)(own.scale * total));
    }
    first_part += (i.count * j.count * QUARTETS + WARP - 1) / WARP * WARP / QUARTETS;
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
