#pragma once
#include "launch.cuh"

// Tells the runtime how to launch this class, so that a binary needs nothing beside it.
KERNEL(describe) {
  const long long facts[] = {TIER, SLOTS, ORDER, HAS_DIGEST, HAS_STORE, CENTRES, QUARTETS, PARTS, COMBINATIONS};
  if (thread_number() == 0) UNROLLED for (int i = 0; i < 9; i++) job.counter[i] = facts[i];
}
