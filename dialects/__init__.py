"""The recurrence dialect, and the shell algebra that defines it.

`errors`, `shells` and `terms` do not import xDSL, so a run with cached kernels can use them.
"""
