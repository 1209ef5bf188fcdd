"""The vectorised CPU backend."""
