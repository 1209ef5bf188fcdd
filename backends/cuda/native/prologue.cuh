#pragma once
// The vocabulary of generated code.
#include "launch.cuh"

#ifdef __CUDACC__
#define UNROLLED _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")
#define CONSTANT static __constant__
#else
#define UNROLLED
#define ROLLED
#define CONSTANT static const
#endif

#define BLOCK (NA * NB * NC * ND)
#define EACH(i, count) ROLLED for (int i = 0; i < (count); i++)
typedef double real;
typedef int address;
INLINE real splat(double x) { return x; }

#if TIER == 1
typedef real *tensor;
INLINE real reread(real value) { return value; }
#else
// One thread's slot of the buffer. nvcc would turn plain accesses back into registers, and spill
// them. Opaque instructions stop that, and unlike volatile ones they may still use the L1 cache.
struct slot {
  double *pointer;
  __device__ __forceinline__ operator real() const {
#ifdef __CUDACC__
    real value;
    asm volatile("ld.global.f64 %0, [%1];" : "=d"(value) : "l"(pointer));
    return value;
#else
    return *pointer;
#endif
  }
  __device__ __forceinline__ void operator=(real value) const {
#ifdef __CUDACC__
    asm volatile("st.global.f64 [%0], %1;" ::"l"(pointer), "d"(value));
#else
    *pointer = value;
#endif
  }
};

// ptxas would merge repeated reads, and keep alive the values that the IR chose to compute again.
INLINE real reread(slot element) { return *(volatile double *)element.pointer; }

// The lanes of a warp are interleaved, so each access is one coalesced transaction.
struct tensor {
  double *first;
  __device__ __forceinline__ slot operator[](int i) const { return slot{first + i * WARP}; }
  __device__ __forceinline__ tensor operator+(int i) const { return tensor{first + i * WARP}; }
};

INLINE tensor buffer_of(const launch &job, long long task_number) {
  return tensor{job.buffer + task_number / WARP * SLOTS * WARP + task_number % WARP};
}
#endif

// A derivative class also sums each vertex times twice the exponent of each differentiated shell.
INLINE real weight_of(const primitive_pair &bra, int weight) {
  return weight == 0 ? 1 : bra.exponents[weight - 1];
}

// Sums in memory. The first primitive stores without loading.
struct sums {
  tensor to;
  const primitive_pair &bra;
  bool fresh;
};
INLINE void add(sums s, int position, real value) {
  UNROLLED for (int w = 0; w <= CENTRES; w++) {
    real total = weight_of(s.bra, w) * value;
    if (!s.fresh) total += s.to[w * ACCUMULATORS + position];
    s.to[w * ACCUMULATORS + position] = total;
  }
}

// The inputs of the dialect's factors.
INLINE real bra_inverse(const primitive_pair &bra) { return bra.inverse; }
INLINE real ket_inverse(const primitive_pair &ket) { return ket.inverse; }
INLINE real bra_offset(const primitive_pair &bra, int axis) { return bra.offset[axis]; }
INLINE real ket_offset(const primitive_pair &ket, int axis) { return ket.offset[axis]; }
INLINE real gap(const primitive_pair &bra, const primitive_pair &ket, int axis) {
  return bra.centre[axis] - ket.centre[axis];
}

struct separation {
  real R_x, R_y, R_z;
};
INLINE separation separation_of(const shell_pair &pair) {
  return separation{pair.separation[0], pair.separation[1], pair.separation[2]};
}

#include "boys.cuh"

// Calls body(bra, ket, boys, fresh) for every primitive quartet that matters. The strongest always
// runs, and is the fresh one. Under erfc each runs twice: as 1 / r, and as minus erf.
template <class Body>
INLINE void each_primitive(const launch &job, const task &own, Body body) {
  const shell_pair &bra_pair = job.bras.pairs[own.bra], &ket_pair = job.kets.pairs[own.ket];
  const primitive_pair *bras = (const primitive_pair *)(job.bras.primitives + bra_pair.primitives);
  const primitive_pair *kets = (const primitive_pair *)(job.kets.primitives + ket_pair.primitives);
  int i = 0, j = 0;
  bool subtracting = false;
  ROLLED while (true) {
    real boys[ORDER + 1];
    boys_values(job, bras[i], kets[j], subtracting || job.omega > 0, subtracting, boys);
    body(bras[i], kets[j], boys, i + j == 0 && !subtracting);
    subtracting = job.omega < 0 && !subtracting;
    if (subtracting) continue;
    if (++j < ket_pair.primitive_count && bras[i].bound * kets[j].bound >= own.cut) continue;
    j = 0;
    if (++i == bra_pair.primitive_count || bras[i].bound * kets[0].bound < own.cut) break;
  }
}
