"""The commands `rcgc` and `rcgc-opt`."""
