// Notes where one thread is whenever a timer's signal comes.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <ucontext.h>

#define EXPORT __attribute__((visibility("default")))

static uintptr_t *samples;
static volatile long count;
static long capacity;
static pthread_t sampled;
static struct sigaction before;

static void note(int signal, siginfo_t *info, void *interrupted) {
  const mcontext_t *state = &((ucontext_t *)interrupted)->uc_mcontext;
  if (count == capacity || !pthread_equal(pthread_self(), sampled)) return;
#ifdef __x86_64__
  samples[count++] = state->gregs[REG_RIP];
#else
  samples[count++] = state->pc;
#endif
}

EXPORT void rcgc_start_sampling(uintptr_t *room, long size) {
  samples = room, capacity = size, count = 0, sampled = pthread_self();
  const struct sigaction action = {.sa_sigaction = note, .sa_flags = SA_SIGINFO | SA_RESTART};
  sigaction(SIGALRM, &action, &before);
}

EXPORT long rcgc_stop_sampling(void) {
  sigaction(SIGALRM, &before, 0);
  return count;
}

// The file that holds this address, or null. The address becomes the offset in it.
EXPORT const char *rcgc_file_at(uintptr_t *address) {
  Dl_info found;
  if (!dladdr((void *)*address, &found)) return 0;
  *address -= (uintptr_t)found.dli_fbase;
  return found.dli_fname;
}
