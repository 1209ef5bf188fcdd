#pragma once
// The vocabulary of a generated digestion, in Tier 1.
#include "digest.cuh"

// Where a thread's block meets one density.
struct digest_site : site {
  const real *block;
  const double *density;
  double *matrix;
  float scale;
  bool one_bra;  // in the whole warp
  real *pair_density;  // a reversed class has this in place of a block
  real weight;         // of this density's products in it
};

// Atomics are the dearest part of a small class, and cost by the sector. So the lanes of a warp swap
// their sums through shared memory, and neighbouring lanes then add to neighbouring elements.
// A longer run goes in pieces, so that shared memory does not limit the resident blocks.
enum { MOST_SUMS = LARGER(NA, NC) * LARGER(LARGER(NB, NC), ND), LONGEST_RUN = MOST_SUMS < 15 ? MOST_SUMS : 15 };
struct swapped_sums {
  long long places[WARP];
  real values[WARP * LONGEST_RUN];
};
INLINE swapped_sums &swapped_in_this_warp() {
  __shared__ swapped_sums of_warps[THREADS / WARP];
  return of_warps[threadIdx.x / WARP];
}

// Opaque, or nvcc would compute every index of a swap before the primitives, and hold it in a register.
INLINE unsigned lane_read_again() {
  unsigned thread = threadIdx.x;
#ifdef __CUDACC__
  asm volatile("mov.u32 %0, %%tid.x;" : "=r"(thread));
#endif
  return thread % WARP;
}

// Adds each lane's COUNT sums to the run of the matrix that begins at its `place`.
template <int COUNT>
INLINE void add_run(const digest_site &at, long long place, const real *sums) {
  if constexpr (COUNT == 1) {
    if (at.scale != 0) atomicAdd(at.matrix + place, (double)(at.scale * sums[0]));
  } else if constexpr (COUNT > LONGEST_RUN) {
    add_run<LONGEST_RUN>(at, place, sums);
    add_run<COUNT - LONGEST_RUN>(at, place + LONGEST_RUN, sums + LONGEST_RUN);
  } else {
    swapped_sums &swapped = swapped_in_this_warp();
    const unsigned lane = lane_read_again();
    swapped.places[lane] = place;
    UNROLLED for (int i = 0; i < COUNT; i++) swapped.values[lane * COUNT + i] = at.scale * sums[i];
    __syncwarp();
    UNROLLED for (int turn = 0; turn < COUNT; turn++) {
      const unsigned i = turn * WARP + lane;
      atomicAdd(at.matrix + swapped.places[i / COUNT] + i % COUNT, (double)swapped.values[i]);
    }
    __syncwarp();
  }
}

// If the whole warp adds to the same run, it sums first and one lane adds.
template <int COUNT>
INLINE void add_run_of_bra(const digest_site &at, long long place, const real *sums) {
  if (!at.one_bra) return add_run<COUNT>(at, place, sums);
  UNROLLED for (int i = 0; i < COUNT; i++) {
    real total = at.scale * sums[i];
    UNROLLED for (int offset = WARP / 2; offset; offset /= 2) total += __shfl_down_sync(FULL_WARP, total, offset);
    if (threadIdx.x % WARP == 0) atomicAdd(at.matrix + place + i, (double)total);
  }
}

#define integral(i, j, k, l) at.block[(((i) * NB + (j)) * NC + (k)) * ND + (l)]
#define D_ab(i, j) (real)at.density[at.ab + (i) * NB + (j)]
#define D_cd(i, j) (real)at.density[at.cd + (i) * ND + (j)]
#define D_ac(i, j) (real)at.density[at.ac + (j) * NA + (i)]
#define D_ad(i, j) (real)at.density[at.ad + (j) * NA + (i)]
#define D_bc(i, j) (real)at.density[at.bc + (j) * NB + (i)]
#define D_bd(i, j) (real)at.density[at.bd + (j) * NB + (i)]
#define add_J_ab(i, j, value) J_ab[(i) * NB + (j)] += value
#define add_J_cd(i, j, value) J_cd[(i) * ND + (j)] += value
#define add_K_ac(i, j, value) K_ac[(j) * NA + (i)] += value
#define add_K_ad(i, j, value) K_ad[(j) * NA + (i)] += value
#define add_K_bc(i, j, value) K_bc[(j) * NB + (i)] += value
#define add_K_bd(i, j, value) K_bd[(j) * NB + (i)] += value
#define add_J_abcd(i, j, k, l, value) at.pair_density[(((i) * NB + (j)) * NC + (k)) * ND + (l)] += at.weight * value
#define add_K_abcd add_J_abcd
