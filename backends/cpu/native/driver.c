// The class-independent part of the CPU backend, compiled once for each precision.
#define _GNU_SOURCE
#include "forces.h"
#if !SINGLE
#include "derivatives.h"
#include "scatter.h"
#include "three_centre.h"
#endif

// Evaluates one ket pair against a batch, without screening. Lanes of the result are laid out as
// [bra contraction][ket contraction][a][b][c][d].
static const real *integrals_of(workspace *w, const bra_batch *bra, ket_chunk *chunk, int64_t ket) {
  const int64_t size = components_of(bra->group) * packed_size(chunk->group);
  real *blocks = reserve(w, BLOCKS, contractions_of(bra->group) * size * sizeof(real));
  if (w->exhausted) return 0;
  chunk->count = 1, chunk->index[0] = ket, chunk->weight[0] = 1;
  contract_chunk(bra, chunk);
  for (int c = 0; c < contractions_of(bra->group); c++) {
    const finish_call call = finish_of(bra, chunk, c);
    chunk->class->kernel->store(&call, blocks + c * size);
  }
  return blocks;
}

// Every block between two groups: out[bra pair][ket pair][...].
EXPORT int rcgc_store(const loaded_class *class, const pair_group *bras, const pair_group *kets,
                      double omega, double *out) {
  const unsigned mode = flush_subnormals();
  const int64_t size = packed_size(bras) * packed_size(kets);
  workspace w = {0};
  bra_batch bra;
  ket_chunk chunk;
  for (int64_t first = 0; first < bras->count; first += LANES) {
    if (!load_batch(&w, bras, first, 1, &bra) || !open_chunk(&w, &bra, kets, class, omega, 0, &chunk))
      break;
    const real *blocks;
    for (int64_t k = 0; k < kets->count && (blocks = integrals_of(&w, &bra, &chunk, k)); k++)
      for (int lane = 0; lane < bra.count; lane++)
        for (int64_t i = 0; i < size; i++)
          out[((first + lane) * kets->count + k) * size + i] = blocks[i][lane];
  }
  restore_subnormals(mode);
  return release(&w);
}

// The integrals (ab|ab) of each pair, for its Schwarz bound: out[pair][contraction][a][b].
EXPORT int rcgc_diagonal(const loaded_class *class, const pair_group *g, double *out) {
  const unsigned mode = flush_subnormals();
  const int64_t contractions = contractions_of(g), components = components_of(g);
  workspace w = {0};
  bra_batch bra;
  ket_chunk chunk;
  for (int64_t pair = 0; pair < g->count; pair++) {
    // Each pair has a ket of its own, so its primitives share the lanes.
    if (!load_batch(&w, g, pair, LANES, &bra) || !open_chunk(&w, &bra, g, class, 0, 0, &chunk)) break;
    const real *blocks = integrals_of(&w, &bra, &chunk, pair);
    for (int64_t c = 0; blocks && c < contractions; c++)
      for (int64_t i = 0; i < components; i++)
        *out++ = lane_sum(blocks[(c * (contractions + 1) * components + i) * components + i]);
  }
  restore_subnormals(mode);
  return release(&w);
}

// F_0(t) up to the highest order of a class, by its own code.
EXPORT void rcgc_boys(const loaded_class *class, const double *t, int64_t count, double *out) {
  const ket_primitive ket = {.scale = 1};
  const ket_item item = {&ket, 0, 0};
  real values[MOST_ORDERS];
  for (int64_t first = 0; first < count; first += LANES) {
    bra_primitive bra = {.inverse = splat(1), .scale = splat(1)};
    const int lanes = (int)smaller(LANES, count - first);
    for (int lane = 0; lane < lanes; lane++) bra.centre[0][lane] = __builtin_sqrt(t[first + lane]);
    class->kernel->boys(class->boys_rows, 0, &bra, &item, 1, values);
    for (int lane = 0; lane < lanes; lane++)
      for (int m = 0; m <= class->kernel->order; m++) *out++ = values[m][lane];
  }
}
