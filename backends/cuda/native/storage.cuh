#pragma once
// A quartet's tensors, in registers, in shared memory or in the global buffer.
#include "launch.cuh"

#if QUARTETS
// A block's threads are [part][quartet], and its slots [slot][quartet]. So with 16 quartets or
// more, each half of a warp reads one run of banks.
enum { TEAM = QUARTETS * PARTS };
INLINE int part() { return threadIdx.x / QUARTETS; }
INLINE void meet() { __syncthreads(); }
#define EACH(i, count, first_part) \
  ROLLED for (int i = (part() + PARTS - (first_part) % PARTS) % PARTS; i < (count); i += PARTS)

// Volatile, or nvcc would keep in registers the values that the IR chose to read again.
struct tensor {
  volatile real *first;
  __device__ __forceinline__ volatile real &operator[](int i) const { return first[i * QUARTETS]; }
  __device__ __forceinline__ tensor operator+(int i) const { return tensor{first + i * QUARTETS}; }
};
INLINE real reread(real value) { return value; }

#else
INLINE void meet() {}
#define EACH(i, count, first_part) ROLLED for (int i = 0; i < (count); i++)
#endif

#if TIER == 1
typedef real *tensor;
INLINE real reread(real value) { return value; }

#elif !QUARTETS
// One thread's slot of the buffer. nvcc would turn plain accesses back into registers, and spill
// them. Opaque instructions stop that, and unlike volatile ones they may still use the L1 cache.
struct slot {
  real *pointer;
  __device__ __forceinline__ operator real() const {
#ifdef __CUDACC__
    real value;
    asm volatile("ld.global." PTX_TYPE " %0, [%1];" : "=" PTX_REGISTER(value) : "l"(pointer));
    return value;
#else
    return *pointer;
#endif
  }
  __device__ __forceinline__ void operator=(real value) const {
#ifdef __CUDACC__
    asm volatile("st.global." PTX_TYPE " [%0], %1;" ::"l"(pointer), PTX_REGISTER(value));
#else
    *pointer = value;
#endif
  }
};

// ptxas would merge repeated reads, and keep alive the values that the IR chose to compute again.
INLINE real reread(slot element) { return *(volatile real *)element.pointer; }

// The lanes of a warp are interleaved, so each access is one coalesced transaction.
struct tensor {
  real *first;
  __device__ __forceinline__ slot operator[](int i) const { return slot{first + i * WARP}; }
  __device__ __forceinline__ tensor operator+(int i) const { return tensor{first + i * WARP}; }
};

INLINE tensor buffer_of(const launch &job, long long task_number) {
  return tensor{(real *)job.buffer + task_number / WARP * SLOTS * WARP + task_number % WARP};
}
#endif
