#pragma once
// Digesting blocks that were stored. Of its class, it needs only the digestion.
#include "digest_block.h"

EXPORT void rcgc_digest_stored(const ket_entry *entries, real *const *blocks, long offset, int count,
                               const digest_target *targets, int coulombs, int exchanges) {
  enum { BYTES = BLOCK * sizeof(real), AHEAD = 1 + 1024 / BYTES };
  for (int n = 0; n < count; n++) {
    const real *block = blocks[n] + offset;
    // What follows the last ket in the store is most likely the next to be read.
    const char *next = (const char *)(n + AHEAD < count ? blocks[n + AHEAD] + offset : block + AHEAD * BLOCK);
    UNROLLED for (int at = 0; !FETCHES_AHEAD && at < BYTES; at += 64) __builtin_prefetch(next + at);
    for (int i = 0; i < coulombs; i++) add_coulomb(block, NC * ND, entries + n, targets + i, &next);
    for (int i = 0; i < exchanges; i++) {
      const char *again = next;
      add_exchange(block, NC * ND, entries[n], targets[i], &again);
    }
  }
}
