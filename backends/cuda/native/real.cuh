#pragma once
// The element type of generated code.
#include "kernel.cuh"

#if SINGLE
typedef float real;
#define PTX_TYPE "f32"
#define PTX_REGISTER "f"
#else
typedef double real;
#define PTX_TYPE "f64"
#define PTX_REGISTER "d"
#endif
INLINE real splat(real x) { return x; }
INLINE real exp_of(real x) { return exp(x); }
INLINE real sqrt_of(real x) { return sqrt(x); }

// For a step that is computed again. nvcc cannot see through `opaque`, but ptxas can. So each copy
// also starts from a zero of its own, which the host could change, and which costs no instruction.
#ifdef __CUDACC__
INLINE real opaque(real x) {
  asm volatile("" : "+" PTX_REGISTER(x));
  return x;
}
__constant__ real zeros[64];
#define apart(copy) zeros[(copy) % 64]
#else
INLINE real opaque(real x) { return x; }
#define apart(copy) splat(0)
#endif
