#pragma once
// Contracting one block of integrals with a density.
#include "kernel_abi.h"

#define BLOCK (NA * NB * NC * ND)
#define SMALL_BLOCK 15

// Keeps the compiler from moving a whole column to the stack and back.
#define BARRIER __asm__ volatile("" ::: "memory")

// An index of the block: its length, its stride there, and its stride in a matrix.
typedef struct {
  int count, block_stride, stride;
} block_index;

// Stored blocks come from main memory. Each of the three passes over a block asks for a third of
// a later one, a little at a time, since a burst of requests would stall.
INLINE void fetch_ahead(const char **ahead, int vectors) {
  if (!ahead) return;
  const int bytes = vectors * sizeof(real) / 3;
  UNROLLED for (int at = 0; at < bytes; at += 64) __builtin_prefetch(*ahead + at);
  *ahead += bytes;
}

// The rows (a, b) of a block are `row` apart.
// Read the block as a matrix M[(i, j), (k, l)] and multiply from both sides in one pass:
// row_out += M column_in, and column_out += row_in M. The index i stays in registers.
// Inlining turns every index into constants.
#define TWO_WAY(NAME, LOOP_J, LOOP_K, COLUMN)                                                   \
  INLINE void NAME(const real *restrict block, int row, int i_stride, block_index j, block_index k, \
                   block_index l, const real *restrict row_in, real *restrict row_out,          \
                   const COLUMN *restrict column_in, real *restrict column_out, const char **ahead) { \
    LOOP_J for (int jj = 0; jj < j.count; jj++) {                                               \
      BARRIER;                                                                                  \
      real in[NA], out[NA];                                                                     \
      UNROLLED for (int i = 0; i < NA; i++) {                                                   \
        in[i] = row_in[i * i_stride + jj * j.stride];                                           \
        out[i] = row_out[i * i_stride + jj * j.stride];                                         \
      }                                                                                         \
      LOOP_K for (int kk = 0; kk < k.count; kk++) {                                             \
        if (BLOCK > SMALL_BLOCK) fetch_ahead(ahead, NA * l.count);                              \
        UNROLLED for (int ll = 0; ll < l.count; ll++) {                                         \
          const real *m = block + jj * j.block_stride + kk * k.block_stride + ll * l.block_stride; \
          const int column = kk * k.stride + ll * l.stride;                                     \
          const COLUMN weight = column_in[column];                                              \
          real total = column_out[column];                                                      \
          UNROLLED for (int i = 0; i < NA; i++) {                                               \
            const real value = m[i * NB * row];                                                   \
            out[i] += value * weight;                                                           \
            total += value * in[i];                                                             \
          }                                                                                     \
          column_out[column] = total;                                                           \
        }                                                                                       \
      }                                                                                         \
      UNROLLED for (int i = 0; i < NA; i++) row_out[i * i_stride + jj * j.stride] = out[i];     \
    }                                                                                           \
  }

#if BLOCK <= 45
#define OUTER UNROLLED
#else
#define OUTER ROLLED
#endif
#if BLOCK <= 135
#define MIDDLE UNROLLED
#else
#define MIDDLE ROLLED
#endif
TWO_WAY(two_way_shared, OUTER, MIDDLE, scalar)
TWO_WAY(two_way, OUTER, MIDDLE, real)

// For the dialect's pairings: each index's length, its stride in the block, and its first AO.
#define SIZE_b NB
#define SIZE_c NC
#define SIZE_d ND
#define STRIDE_b row
#define STRIDE_c ND
#define STRIDE_d 1
#define AO_c (long)ket.first_ao
#define AO_d (long)ket.second_ao
#define INDEX(name, stride) (block_index){SIZE_##name, STRIDE_##name, stride}

// The lanes differ in the bra, so a pair of its indices is a row, and the ket's a shared column.
// Each lane's share of the ket's J is left in `totals`.
INLINE void coulomb_by_lane(const real *block, int row, const ket_entry *ket, const digest_target *target,
                            real *totals, const char **ahead) {
  UNROLLED for (int i = 0; i < NC * ND; i++) totals[i] = splat(0.0);
#define COULOMB(i, j, k, l)                                                     \
  two_way_shared(block, row, SIZE_##j, INDEX(j, 1), INDEX(k, SIZE_##l), INDEX(l, 1), \
                 target->bra_coulomb, target->bra_coulomb + NA * NB,            \
                 target->ket_density + ket->packed, totals, ahead);
  EACH_COULOMB(COULOMB)
}

INLINE void add_coulomb(const real *block, int row, const ket_entry *ket, const digest_target *target,
                        const char **ahead) {
  enum { KET = NC * ND, WHOLE = KET / LANES * LANES };
  real totals[KET];
  coulomb_by_lane(block, row, ket, target, totals, ahead);
  double *out = target->ket_coulomb + ket->packed;
  UNROLLED for (int i = 0; i < WHOLE; i += LANES)
    *(double_lanes *)(out + i) += __builtin_convertvector(lane_sums(totals + i), double_lanes);
  UNROLLED for (int i = WHOLE; i < KET; i++) out[i] += lane_sum(totals[i]);
}

// The panels of the bra's two shells, at the AOs of one of the ket's.
#define FIRST_PANEL(name) (target.first_panel + 2 * NA * AO_##name)
#define SECOND_PANEL(name) (target.second_panel + 2 * NB * AO_##name)

INLINE void add_exchange(const real *block, int row, const ket_entry ket, const digest_target target,
                         const char **ahead) {
#define EXCHANGE(i, j, k, l)                                                         \
  two_way(block, row, 1, INDEX(j, 2 * NA), INDEX(k, 1), INDEX(l, 2 * NB), FIRST_PANEL(j), \
          FIRST_PANEL(j) + NA, SECOND_PANEL(l), SECOND_PANEL(l) + NB, ahead);
  EACH_EXCHANGE(EXCHANGE)
}
