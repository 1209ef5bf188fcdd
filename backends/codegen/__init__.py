"""C statements for the graphs of a kernel, shared by the C and CUDA emitters."""
