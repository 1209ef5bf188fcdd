#pragma once
// Contracting one batch of bra pairs with a chunk of ket pairs.
#include "chunk.h"

static void add_bra_primitive(const ket_chunk *chunk, const bra_primitive *bra, const ket_item *all,
                              int count, int fresh, real *sums) {
  const class_kernel *kernel = chunk->class->kernel;
  const scalar *rows = chunk->class->boys_rows;
  const int order = kernel->order, contractions = chunk->summed_items ? 1 : contractions_of(chunk->group);
  const double omega = chunk->omega, attenuation = omega ? 1 / (omega * omega) : 0;
  for (int start = 0; start < count; start += BOYS_BLOCK) {
    const ket_item *items = all + start;
    const int n = (int)smaller(BOYS_BLOCK, count - start);
    kernel->boys(rows, omega > 0 ? attenuation : 0, bra, items, n, chunk->boys);
    if (omega < 0) {
      real *long_range = chunk->boys + BOYS_BLOCK * (order + 1);
      kernel->boys(rows, attenuation, bra, items, n, long_range);
      for (int i = 0; i < n * (order + 1); i++) chunk->boys[i] -= long_range[i];
    }
    contract_call call = {bra, items, chunk->boys, n, fresh - start, contractions, sums, chunk->work,
                          chunk->mixed_seeds, chunk->gradients};
    kernel->contract(&call);
    if (!chunk->ket_row) continue;
    // The sums that are weighted by the ket's first exponent follow the plain ones.
    for (int i = 0; i < n * (order + 1); i++) chunk->boys[i] *= items[i / (order + 1)].primitive->exponents[0];
    call.sums += chunk->count * contractions * kernel->accumulators;
    kernel->contract(&call);
  }
}

INLINE void mix_rows(const real *restrict in, int count, int length, int span, const real *weights,
                     int contractions, int rows, int keep, real *restrict out) {
  real own[2][MIXED];
  UNROLLED for (int c = 0; c < rows; c++)
    UNROLLED for (int j = 0; j < count; j++) own[c][j] = weights[j * contractions + c];
  for (const real *end = in + span; in < end; in++, out++)
    UNROLLED for (int c = 0; c < rows; c++) {
      real total = keep ? out[c * (long)length] : splat(0.0);
      UNROLLED for (int j = 0; j < count; j++) total += own[c][j] * in[j * (long)length];
      out[c * (long)length] = total;
    }
}

// out[c] += the sum over j of weights[j][c] * in[j], for up to MIXED rows `in` of this length.
INLINE void mix(const real *in, int count, int length, const real *weights, int contractions, int keep,
                real *out) {
  enum { SPAN = 64 };
  for (int start = 0; start < length; start += SPAN)
    for (int c = 0; c < contractions; c += 2) {
      const int span = (int)smaller(SPAN, length - start);
      real *to = out + c * (long)length + start;
#define MIX(count)                                                                                  \
  if (c + 1 < contractions) mix_rows(in + start, count, length, span, weights + c, contractions, 2, keep, to); \
  else mix_rows(in + start, count, length, span, weights + c, contractions, 1, keep, to);
      if (count == 1) { MIX(1) }
      else if (count == 2) { MIX(2) }
      else if (count == 3) { MIX(3) }
      else { MIX(MIXED) }
    }
}

// Shares some bra primitives' sums among the bra's contractions, and clears them.
OUTLINE void spread(const ket_chunk *chunk, int count, int length, int contractions, int keep, real *sums) {
  if (keep) mix(chunk->partial_sums, count, length, chunk->mixing_weights, contractions, 1, sums);
  else mix(chunk->partial_sums, count, length, chunk->mixing_weights, contractions, 0, sums);
  memset(chunk->partial_sums, 0, count * (long)length * sizeof(real));
}

// One pass over a row of sums makes `weights` multiples of it, `stride` apart.
INLINE void scale_row(const real *restrict in, int length, const real *factors, int weights, long stride, int keep,
                      real *restrict out) {
  for (int i = 0; i < length; i++)
    _Pragma("GCC unroll 6") for (int w = 0; w < weights; w++) {
      if (keep) out[w * stride + i] += factors[w] * in[i];
      else out[w * stride + i] = factors[w] * in[i];
    }
}

// For a derivative class, each ket's sums are also weighted by each exponent. `kets` has an item for
// each ket that this primitive has met.
static void spread_with_exponents(const bra_batch *bra, int primitive, const ket_chunk *chunk,
                                  const ket_item *kets, int ket_count) {
  const class_kernel *kernel = chunk->class->kernel;
  const int contractions = contractions_of(bra->group), length = kernel->accumulators;
  const int per_ket = contractions_of(chunk->group) * length, of_ket = chunk->ket_row ? 2 : 1;
  const int weights = kernel->weights / of_ket, row = chunk->ket_row ? chunk->ket_row : length;
  const real alpha = bra->primitives[primitive].exponents[0], beta = bra->primitives[primitive].exponents[1];
  for (int c = 0; c < contractions; c++) {
    const real own = contractions > 1 ? bra->weights[primitive * contractions + c] : splat(1.0);
    // gcc 9 takes no product of vectors in an array's initialiser.
    const real a = own * alpha, b = own * beta, aa = a * alpha, ab = a * beta, bb = b * beta;
    const real factors[] = {own, a, b, aa, ab, bb};
    for (const ket_item *ket = kets; ket < kets + ket_count; ket++)
      for (long entry = ket->sums; entry < ket->sums + per_ket; entry += length)
        for (int start = 0; start < length; start += row)
          for (int v = 0; v < of_ket; v++) {
            const real *in = chunk->partial_sums + v * chunk->count * per_ket + entry + start;
            real *out = chunk->sums + c * sums_length(chunk) + entry * kernel->weights + start * of_ket + v * row;
#define SCALE(weights)                                                      \
  if (primitive) scale_row(in, row, factors, weights, of_ket * length, 1, out); \
  else scale_row(in, row, factors, weights, of_ket * length, 0, out);
            if (weights == 2) { SCALE(2) }
            else if (weights == 3) { SCALE(3) }
            else if (weights == 6) { SCALE(6) }
            else { SCALE(weights) }
          }
  }
}

// The seeds of all the bra's contractions, each with this primitive's weight in it.
OUTLINE void mix_seeds(const bra_batch *bra, int primitive, const ket_chunk *chunk, int length) {
  const int contractions = contractions_of(bra->group);
  const real *weights = bra->weights + primitive * contractions;
  mix(chunk->seeds, (int)smaller(MIXED, contractions), length, weights, 1, 0, chunk->mixed_seeds);
  for (int c = MIXED; c < contractions; c += MIXED)
    mix(chunk->seeds + c * (long)length, (int)smaller(MIXED, contractions - c), length, weights + c, 1, 1, chunk->mixed_seeds);
}

static int count_above(const ket_item *items, int count, float cut) {
  int above = 0;
  for (int n = 0; n < count; n++) above += items[n].bound >= cut;
  return above;
}

// Runs over the bra's primitives, and leaves sums[bra contraction][length]. The first `fresh` items
// start their sums.
static void meet_items(const bra_batch *bra, ket_chunk *chunk, ket_item *items, int count, int fresh,
                       real *sums, int length) {
  const int contractions = contractions_of(bra->group), is_derivative = chunk->class->kernel->weights > 1;
  int waiting = 0, is_started = 0;
  for (int i = 0; i < bra->primitive_count; i++) {
    // The first items are each ket's strongest, so a ket that loses that one has lost all.
    if (i && is_derivative) fresh = count_above(items, fresh, cut_of(bra, chunk, i));
    if (i) count = drop_negligible(items, count, cut_of(bra, chunk, i));
    if (!count) break;
    chunk->primitive_quartets += count * bra->filled[i];
    if (is_derivative) {
      add_bra_primitive(chunk, bra->primitives + i, items, count, fresh, chunk->partial_sums);
      spread_with_exponents(bra, i, chunk, items, fresh);
    } else if (contractions == 1) {
      add_bra_primitive(chunk, bra->primitives + i, items, count, i ? 0 : fresh, sums);
    } else {
      if (chunk->seeds) mix_seeds(bra, i, chunk, length);
      add_bra_primitive(chunk, bra->primitives + i, items, count, 0, chunk->partial_sums + waiting * (long)length);
      if (chunk->seeds && !chunk->class->kernel->finish) continue;
      memcpy(chunk->mixing_weights + waiting * contractions, bra->weights + i * contractions, contractions * sizeof(real));
      if (++waiting < MIXED) continue;
      spread(chunk, waiting, length, contractions, is_started, sums);
      waiting = 0, is_started = 1;
    }
  }
  if (waiting) spread(chunk, waiting, length, contractions, is_started, sums);
}

// Shares the sums of some ket primitives among their pairs' contractions.
OUTLINE void spread_over_kets(const bra_batch *bra, const ket_chunk *chunk, const ket_item *items, int count) {
  const int contractions = contractions_of(chunk->group), length = chunk->class->kernel->accumulators;
  for (int first = 0, run; first < count; first += run) {
    for (run = 0; run < MIXED && first + run < count && items[first + run].sums == items[first].sums; run++)
      for (int c = 0; c < contractions; c++)
        chunk->mixing_weights[run * contractions + c] = splat(items[first + run].primitive->weights[c]);
    for (long own = 0; own < contractions_of(bra->group); own++)
      mix(chunk->item_sums + (own * count + first) * length, run, length, chunk->mixing_weights, contractions, 1,
          chunk->sums + own * sums_length(chunk) + items[first].sums);
  }
}

// Each ket primitive has sums of its own, until all of the bra's have met it.
static void contract_bra_first(const bra_batch *bra, ket_chunk *chunk) {
  const int total = list_by_ket(chunk, cut_of(bra, chunk, 0)), length = chunk->class->kernel->accumulators;
  memset(chunk->sums, 0, contractions_of(bra->group) * (sums_length(chunk) * sizeof(real)));
  for (int first = 0; first < total; first += chunk->summed_items) {
    const int count = (int)smaller(chunk->summed_items, total - first);
    ket_item items[MOST_SUMMED_ITEMS];
    for (int n = 0; n < count; n++) items[n] = chunk->items[first + n], items[n].sums = n * length;
    meet_items(bra, chunk, items, count, count, chunk->item_sums, count * length);
    spread_over_kets(bra, chunk, chunk->items + first, count);
  }
}

static void contract_kets_first(const bra_batch *bra, ket_chunk *chunk) {
  const int count = list_strongest_first(chunk, cut_of(bra, chunk, 0));
  meet_items(bra, chunk, chunk->items, count, chunk->count, chunk->sums, sums_length(chunk));
}

// Leaves sums[bra contraction][ket][ket contraction][component].
static void contract_chunk(const bra_batch *bra, ket_chunk *chunk) {
  if (chunk->summed_items) contract_bra_first(bra, chunk);
  else contract_kets_first(bra, chunk);
  list_entries(chunk);
}
