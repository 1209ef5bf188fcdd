// Task generation, which is the same for every class.
#include "launch.cuh"

// The density that a quartet meets, or a negative number if the quartet is negligible.
INLINE double density_of(const launch &job, const shell_pair &bra, double bra_weight, long long k) {
  const shell_pair &ket = job.kets.pairs[k];
  const double *a = job.shell_weights + bra.first_shell * job.shells;
  const double *b = job.shell_weights + bra.second_shell * job.shells;
  const double ac = a[ket.first_shell], ad = a[ket.second_shell];
  const double bc = b[ket.first_shell], bd = b[ket.second_shell], ket_weight = job.kets.weights[k];
  const double density = job.forces ? fmax(fmax(ac * bd, ad * bc), bra_weight * ket_weight)
                                    : fmax(fmax(fmax(ac, ad), fmax(bc, bd)), fmax(bra_weight, ket_weight));
  return density > 0 && bra.bound * ket.bound * density >= job.tolerance ? density : -1;
}

// A warp takes one bra, counts its surviving kets, claims room for them and lists them in order.
// Neighbouring tasks then share their bra, and their kets have about as many primitives.
KERNEL(screen) {
  if (job.first_row + thread_number() / WARP >= job.end_row) return;
  const long long row = job.rows[job.first_row + thread_number() / WARP];
  const int lane = threadIdx.x % WARP;
  const shell_pair bra = job.bras.pairs[row];
  const double bra_weight = job.bras.weights[row];
  const long long end = job.same_group && row < job.end_ket ? row + 1 : job.end_ket;
  long long next = 0;
  for (int listing = 0; listing < 2; listing++) {
    for (long long first = job.first_ket; first < end; first += WARP) {
      const long long k = first + lane;
      const double density = k < end ? density_of(job, bra, bra_weight, k) : -1;
      const unsigned survivors = __ballot_sync(FULL_WARP, density > 0);
      if (listing && density > 0)
        job.tasks[next + __popc(survivors & ((1u << lane) - 1))] = task{
            (int)row, (int)k, (float)(job.tolerance / density), job.same_group && k == row ? 0.5f : 1.0f};
      next += __popc(survivors);
    }
    if (listing || !next) return;
    if (lane == 0) next = atomicAdd((unsigned long long *)job.counter, (unsigned long long)next);
    next = __shfl_sync(FULL_WARP, next, 0);
  }
}
