"""What passes know about a kernel: graphs, liveness, counts, bounds and plans."""
