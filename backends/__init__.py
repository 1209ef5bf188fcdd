"""Backends: emit, compile and launch kernels."""
