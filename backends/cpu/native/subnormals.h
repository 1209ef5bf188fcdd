#pragma once
#include "vector.h"

// Products of far-apart primitives underflow, and subnormal arithmetic is very slow on x86.
#if defined(__SSE2__)
INLINE unsigned flush_subnormals(void) {
  const unsigned mode = __builtin_ia32_stmxcsr();
  __builtin_ia32_ldmxcsr(mode | 0x8040);
  return mode;
}
INLINE void restore_subnormals(unsigned mode) { __builtin_ia32_ldmxcsr(mode); }
#else
INLINE unsigned flush_subnormals(void) { return 0; }
INLINE void restore_subnormals(unsigned mode) { (void)mode; }
#endif
