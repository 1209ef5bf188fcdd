#pragma once
// What the host build tells `counting.cpp`, which is compiled without instrumentation.

namespace counting {
void begin(const char *stacks, const char *team_memory, unsigned shared_bytes, const void *job);
// Between these two, all that happens is that thread's.
void resume(unsigned thread);
void pause(bool is_warp_operation);
// Every thread is waiting, so what they have done is counted as their warps would have done it.
void replay(unsigned threads);
// At a barrier, and at the end of a block.
void end_phase(unsigned threads, bool is_vote);
double atomic_add(double *address, double value);
unsigned long long atomic_add(unsigned long long *address, unsigned long long value);
}  // namespace counting
