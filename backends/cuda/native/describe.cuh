#pragma once
#include "launch.cuh"

// Tells the runtime how to launch this class, so that a binary needs nothing beside it.
KERNEL(describe) {
  const long long facts[] = {TIER, SLOTS, HAS_DIGEST, HAS_STORE, HAS_FORCES, QUARTETS, PARTS, COMBINATIONS, BOYS_TABLE};
  if (thread_number() == 0) UNROLLED for (unsigned i = 0; i < sizeof facts / sizeof *facts; i++) job.counter[i] = facts[i];
}
