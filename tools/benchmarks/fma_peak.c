// Independent chains of multiply-adds, enough to fill every pipe. Returns the operations done.
#include "vector.h"

enum { CHAINS = 12 };
volatile real fma_result;

EXPORT double fma_loop(long rounds, double factor) {
  real chain[CHAINS];
  UNROLLED for (int i = 0; i < CHAINS; i++) chain[i] = fma_result + (double)i;
  for (long n = 0; n < rounds; n++)
    UNROLLED for (int i = 0; i < CHAINS; i++) chain[i] = chain[i] * factor + factor;
  UNROLLED for (int i = 0; i < CHAINS; i++) fma_result = chain[i];
  return 2.0 * LANES * CHAINS * rounds;
}
