#pragma once
// Contracting one block of integrals with a density.
#include "kernel_abi.h"

// The rows (a, b) of a block are ROW apart.
#define BLOCK (NA * NB * NC * ND)

// Keeps the compiler from moving a whole column to the stack and back.
#define BARRIER __asm__ volatile("" ::: "memory")

// An index of the block: its length, its stride there, and its stride in a matrix.
typedef struct {
  int count, block_stride, stride;
} block_index;

// Read the block as a matrix M[(i, j), (k, l)] and multiply from both sides in one pass:
// row_out += M column_in, and column_out += row_in M. The index i stays in registers.
// Inlining turns every index into constants.
#define TWO_WAY(NAME, LOOP_J, LOOP_K, COLUMN)                                                   \
  INLINE void NAME(const real *restrict block, int i_stride, block_index j, block_index k,      \
                   block_index l, const real *restrict row_in, real *restrict row_out,          \
                   const COLUMN *restrict column_in, real *restrict column_out) {               \
    LOOP_J for (int jj = 0; jj < j.count; jj++) {                                               \
      BARRIER;                                                                                  \
      real in[NA], out[NA];                                                                     \
      UNROLLED for (int i = 0; i < NA; i++) {                                                   \
        in[i] = row_in[i * i_stride + jj * j.stride];                                           \
        out[i] = row_out[i * i_stride + jj * j.stride];                                         \
      }                                                                                         \
      LOOP_K for (int kk = 0; kk < k.count; kk++) {                                             \
        UNROLLED for (int ll = 0; ll < l.count; ll++) {                                         \
          const real *m = block + jj * j.block_stride + kk * k.block_stride + ll * l.block_stride; \
          const int column = kk * k.stride + ll * l.stride;                                     \
          const COLUMN weight = column_in[column];                                              \
          real total = column_out[column];                                                      \
          UNROLLED for (int i = 0; i < NA; i++) {                                               \
            const real value = m[i * NB * ROW];                                             \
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
TWO_WAY(two_way_shared, OUTER, MIDDLE, double)
TWO_WAY(two_way, OUTER, MIDDLE, real)

INLINE void add_coulomb(const real *block, const ket_entry *ket, const digest_target *target) {
  enum { KET = NC * ND, WHOLE = KET / LANES * LANES };
  real totals[KET];
  UNROLLED for (int i = 0; i < KET; i++) totals[i] = splat(0.0);
  two_way_shared(block, NB, (block_index){NB, ROW, 1}, (block_index){NC, ND, ND},
                 (block_index){ND, 1, 1}, target->bra_coulomb, target->bra_coulomb + NA * NB,
                 target->ket_density + ket->packed, totals);
  double *out = target->ket_coulomb + ket->packed;
  UNROLLED for (int i = 0; i < WHOLE; i += LANES) *(unaligned_real *)(out + i) += lane_sums(totals + i);
  UNROLLED for (int i = WHOLE; i < KET; i++) out[i] += lane_sum(totals[i]);
}

INLINE void add_exchange(const real *block, const ket_entry *ket, const digest_target *target) {
  const long c = ket->first_ao, d = ket->second_ao;
  real *ac = target->first_panel + 2 * NA * c, *ad = target->first_panel + 2 * NA * d;
  real *bc = target->second_panel + 2 * NB * c, *bd = target->second_panel + 2 * NB * d;
  const block_index b = {NB, ROW, 1};
  two_way(block, 1, (block_index){NC, ND, 2 * NA}, b, (block_index){ND, 1, 2 * NB}, ac, ac + NA, bd,
          bd + NB);
  two_way(block, 1, (block_index){ND, 1, 2 * NA}, b, (block_index){NC, ND, 2 * NB}, ad, ad + NA, bc,
          bc + NB);
}
