"""All that knows PySCF's classes."""
