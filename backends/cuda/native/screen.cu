// Task generation, which is the same for every class.
#include "launch.cuh"

// The density that a quartet meets, or a negative number if this list does not take it.
INLINE double density_of(const launch &job, const shell_pair &bra, double bra_weight, long long k) {
  const shell_pair &ket = job.kets.pairs[k];
  const double *a = job.shell_weights + bra.first_shell * job.shells;
  const double *b = job.shell_weights + bra.second_shell * job.shells;
  const double ac = a[ket.first_shell], ad = a[ket.second_shell];
  const double bc = b[ket.first_shell], bd = b[ket.second_shell], ket_weight = job.kets.weights[k];
  const double density = job.forces ? fmax(fmax(ac * bd, ad * bc), bra_weight * ket_weight)
                                    : fmax(fmax(fmax(ac, ad), fmax(bc, bd)), fmax(bra_weight, ket_weight));
  const double size = bra.bound * ket.bound * density;
  return density > 0 && job.lowest <= size && size < job.highest ? density : -1;
}

// `COUNTERS` in plans.py.
enum { TASKS, TESTED, IN_WHOLE_WARPS, LEFT_OVER };

INLINE long long increase(const launch &job, int counter, int amount) {
  return atomicAdd((unsigned long long *)job.counter + counter, (unsigned long long)amount);
}

// All warps wait for the same counter, so each collects this many tasks before it asks for a place.
enum { FLUSHED = 4 * WARP };

// Moves tasks from a warp's queue to the end of a list.
INLINE void flush(const launch &job, task *list, int counter, const task *queue, int count, int lane) {
  if (!count) return;
  long long next = 0;
  if (lane == 0) next = increase(job, counter, count);
  next = __shfl_sync(FULL_WARP, next, 0);
  for (int i = lane; i < count; i += WARP) list[next + i] = queue[i];
}

// A warp takes one bra and lists its surviving kets in order, 32 at a time. The list takes only
// whole warps of tasks, so however the bras interleave, each warp of a consumer shares its bra, and
// its kets have about as many primitives. What is left over waits for `append`.
KERNEL(screen) {
  __shared__ task queues[THREADS / WARP][FLUSHED + WARP];
  if (job.first_row + thread_number() / WARP >= job.end_row) return;
  const long long row = job.rows[job.first_row + thread_number() / WARP];
  const int lane = threadIdx.x % WARP;
  const shell_pair bra = job.bras.pairs[row];
  const double bra_weight = job.bras.weights[row];
  const double largest = bra.bound * fmax(job.largest_weights[bra.first_shell], job.largest_weights[bra.second_shell]);
  const int end = job.same_group && row < job.end_ket ? row + 1 : job.end_ket;
  task *queue = queues[threadIdx.x / WARP];
  int queued = 0, tested = 0;
  for (int first = job.first_ket; first < end;) {
    // Bounds fall along a run, so after one hopeless ket the rest of its run is hopeless too.
    if (largest * job.kets.pairs[first].bound < job.lowest) {
      first = job.kets.pairs[first].run_end, tested++;
      continue;
    }
    const int k = first + lane;
    const double density = k < end ? density_of(job, bra, bra_weight, k) : -1;
    const unsigned survivors = __ballot_sync(FULL_WARP, density > 0);
    if (density > 0)
      queue[queued + __popc(survivors & ((1u << lane) - 1))] = task{
          (int)row, k, (float)(job.tolerance / density), job.same_group && k == row ? 0.5f : 1.0f};
    queued += __popc(survivors), tested += end - first < WARP ? end - first : WARP, first += WARP;
    __syncwarp();
    if (queued >= FLUSHED) {
      flush(job, job.tasks, IN_WHOLE_WARPS, queue, FLUSHED, lane);
      if (lane < (queued -= FLUSHED)) queue[lane] = queue[FLUSHED + lane];
      __syncwarp();
    }
  }
  const int whole = queued / WARP * WARP;
  flush(job, job.tasks, IN_WHOLE_WARPS, queue, whole, lane);
  flush(job, job.left_over, LEFT_OVER, queue + whole, queued - whole, lane);
  if (lane == 0) increase(job, TESTED, tested);
}

// With the blocks of `screen`, which has a thread for each task that can be left over.
KERNEL(append) {
  const long long number = thread_number(), whole = job.counter[IN_WHOLE_WARPS], left = job.counter[LEFT_OVER];
  if (number < left) job.tasks[whole + number] = job.left_over[number];
  if (number == 0) job.counter[TASKS] = whole + left;
}
