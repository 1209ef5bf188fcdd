"""Response: a cheap operator does the iterating, and a few exact products correct it."""
