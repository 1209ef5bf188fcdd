#pragma once
// How kernels are declared. No system header is needed to compile any of this.

#define INLINE static __device__ __forceinline__
#define FULL_WARP 0xffffffffu
enum { WARP = 32, THREADS = 64 };

// Asking for just one resident block keeps ptxas from spilling to fit more of them.
// The host build replaces these, to list each kernel for its own launcher.
#ifndef KERNEL_OF
#ifdef MAX_REGISTERS
#define BOUNDS(threads) __maxnreg__(MAX_REGISTERS)
#else
#define BOUNDS(threads) __launch_bounds__(threads, 1)
#endif
#define KERNEL_OF(threads, name) extern "C" __global__ void BOUNDS(threads) name(const launch job)
#define TEAM_MEMORY(name) extern __shared__ real name[]
#endif
#define KERNEL(name) KERNEL_OF(THREADS, name)

#ifdef __CUDACC__
#define UNROLLED _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")
#define INLINED __attribute__((always_inline))
#else
#define UNROLLED
#define ROLLED
#define INLINED
#endif

INLINE long long thread_number() { return (long long)blockIdx.x * THREADS + threadIdx.x; }
