"""Where binaries come from: compilers, the cache and kernel libraries."""
