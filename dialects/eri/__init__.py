"""The family of electron repulsion integrals: shells, recurrences, and the ops of a kernel."""
