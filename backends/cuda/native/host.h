// Lets a host C++ compiler build and run the generated CUDA source, unchanged.
//
// The threads of a block are fibers that switch at barriers and warp operations. Between those they
// run in shuffled order. Blocks run one after another, so a missing barrier shows but a race between blocks does not.
#undef _FORTIFY_SOURCE  // it refuses a jump from one stack to another
#include <math.h>
#include <setjmp.h>
#include <string.h>
#include <sys/mman.h>
#include <ucontext.h>

#define __device__
#ifdef COUNTING
#include "counting.h"
#define __forceinline__ inline __attribute__((always_inline))
#define __shared__ static __attribute__((section("rcgc_shared")))
#define FLATTENED __attribute__((flatten, noinline))
#define COUNT(call) counting::call
#else
#define __forceinline__ inline
#define __shared__ static
#define FLATTENED
#define COUNT(call)
#endif
#define TEAM_MEMORY(name) real *const name = (real *)host::team_memory
#define KERNEL_OF(size, name)                                                           \
  static FLATTENED void name(const launch job);                                               \
  extern "C" const unsigned long name##_argument_bytes = sizeof(launch);              \
  extern "C" int name##_on_host(unsigned blocks, unsigned threads, const void *job, unsigned shared) { \
    return threads != size ? host::BAD_SHAPE                                          \
        : host::run([](const void *job) { name(*(const launch *)job); }, blocks, threads, job, shared); \
  }                                                                                   \
  static void name(const launch job)

static struct { unsigned x; } threadIdx, blockIdx, gridDim;

namespace host {
enum status { FINISHED, DEADLOCK, BAD_SHAPE, NO_MEMORY };
enum state { READY, AT_BARRIER, IN_WARP_OPERATION, DONE };
enum { MOST_THREADS = 256, STACK_BYTES = 4 << 20, GUARD_BYTES = 1 << 16 };

// A context only starts a fiber. Jumps switch them after that, since they need no system call.
static jmp_buf scheduler, fibers[MOST_THREADS];
static state states[MOST_THREADS];
static long long offered[MOST_THREADS], exchanged[MOST_THREADS];
static void (*kernel)(const void *);
static const void *argument;
static char *team_memory;
static bool is_voting, votes, vote_result;

static unsigned stride = 1;
extern "C" void run_every(unsigned blocks) { stride = blocks; }

static __attribute__((noinline)) void switch_to(jmp_buf next, jmp_buf own) {
  if (!_setjmp(own)) _longjmp(next, 1);
}

static __attribute__((noinline)) void wait(state reason) {
  COUNT(pause(reason == IN_WARP_OPERATION));
  states[threadIdx.x] = reason;
  switch_to(scheduler, fibers[threadIdx.x]);
  COUNT(resume(threadIdx.x));
}

// A fiber is the same thread of every block.
static void take_blocks() {
  while (true) {
    switch_to(scheduler, fibers[threadIdx.x]);
    COUNT(resume(threadIdx.x));
    kernel(argument);
    COUNT(pause(false));
    states[threadIdx.x] = DONE;
  }
}

static __attribute__((noinline)) void start_fiber(char *stack) {
  ucontext_t context;
  getcontext(&context);
  context.uc_stack.ss_sp = stack, context.uc_stack.ss_size = STACK_BYTES, context.uc_link = nullptr;
  makecontext(&context, take_blocks, 0);
  if (!_setjmp(scheduler)) setcontext(&context);
}

static unsigned count(unsigned first, unsigned end, state wanted) {
  unsigned found = 0;
  while (first < end) found += states[first++] == wanted;
  return found;
}

// A warp operation needs all 32 lanes, and a barrier every thread that has not returned.
static bool wake(unsigned threads) {
  bool woken = false;
  COUNT(replay(threads));
  for (unsigned first = 0; first < threads; first += 32)
    if (count(first, first + 32, IN_WARP_OPERATION) == 32)
      for (unsigned i = first; i < first + 32; i++)
        exchanged[i] = offered[i], states[i] = READY, woken = true;
  if (count(0, threads, AT_BARRIER) + count(0, threads, DONE) == threads) {
    COUNT(end_phase(threads, is_voting));
    vote_result = votes, is_voting = votes = false;
    for (unsigned i = 0; i < threads; i++)
      if (states[i] == AT_BARRIER) states[i] = READY, woken = true;
  }
  return woken;
}

static void run_shuffled(unsigned threads) {
  static unsigned long long seed = 1;
  unsigned order[MOST_THREADS] = {};
  for (unsigned i = 0; i < threads; i++) {
    const unsigned other = ((seed = seed * 6364136223846793005 + 1) >> 33) % (i + 1);
    order[i] = order[other], order[other] = i;
  }
  for (unsigned i = 0; i < threads; i++)
    if (states[threadIdx.x = order[i]] == READY) switch_to(fibers[threadIdx.x], scheduler);
}

// A team's memory lies after the stacks. It ends at a guard, and starts each block as NaN.
static status run(void (*body)(const void *), unsigned blocks, unsigned threads, const void *job,
                  unsigned shared) {
  const size_t bytes = (size_t)(threads + 1) * STACK_BYTES;
  char *stacks = (char *)mmap(0, bytes, PROT_READ | PROT_WRITE,
                              MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (stacks == MAP_FAILED) return NO_MEMORY;
  for (unsigned i = 0; i < threads; i++) mprotect(stacks + i * STACK_BYTES, GUARD_BYTES, PROT_NONE);
  mprotect(stacks + bytes - GUARD_BYTES, GUARD_BYTES, PROT_NONE);
  kernel = body, argument = job, gridDim.x = blocks, team_memory = stacks + bytes - GUARD_BYTES - shared;
  for (threadIdx.x = 0; threadIdx.x < threads; threadIdx.x++) start_fiber(stacks + threadIdx.x * STACK_BYTES);
  status result = FINISHED;
  COUNT(begin(stacks, team_memory, shared, job));
  for (blockIdx.x = stride / 2; blockIdx.x < blocks && result == FINISHED; blockIdx.x += stride) {
    for (unsigned i = 0; i < threads; i++) states[i] = READY;
    memset(team_memory, 0xff, shared);
    do run_shuffled(threads);
    while (wake(threads));
    if (count(0, threads, DONE) != threads) result = DEADLOCK;
  }
  munmap(stacks, bytes);
  return result;
}

// Every lane's value, once the whole warp has offered one.
template <class T>
static const long long *exchange(T value) {
  offered[threadIdx.x] = 0;
  memcpy(offered + threadIdx.x, &value, sizeof value);
  wait(IN_WARP_OPERATION);
  return exchanged + threadIdx.x / 32 * 32;
}
}  // namespace host

static inline void __syncthreads() { host::wait(host::AT_BARRIER); }
static inline void __syncwarp() { host::wait(host::IN_WARP_OPERATION); }
static inline int __syncthreads_or(int vote) {
  host::is_voting = true;
  host::votes |= vote != 0;
  __syncthreads();
  return host::vote_result;
}
static inline int __popc(unsigned bits) { return __builtin_popcount(bits); }

template <class T>
static T __shfl_sync(unsigned, T value, unsigned lane) {
  const long long *lanes = host::exchange(value);
  if (lane < 32) memcpy(&value, lanes + lane, sizeof value);
  return value;
}

template <class T>
static T __shfl_down_sync(unsigned mask, T value, unsigned offset) {
  return __shfl_sync(mask, value, threadIdx.x % 32 + offset);
}

static inline unsigned __ballot_sync(unsigned, bool vote) {
  const long long *lanes = host::exchange(vote);
  unsigned bits = 0;
  for (int i = 0; i < 32; i++) bits |= (unsigned)(lanes[i] != 0) << i;
  return bits;
}

static inline bool __all_sync(unsigned mask, bool vote) { return __ballot_sync(mask, vote) == mask; }

template <class T>
static __forceinline__ T atomicAdd(T *address, T value) {
#ifdef COUNTING
  return counting::atomic_add(address, value);
#else
  const T old = *address;
  *address = old + value;
  return old;
#endif
}
