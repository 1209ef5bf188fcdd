"""The recurrence dialect: what any recurrence needs here, and a sub-package for each family.

`errors`, `labels`, `eri.shells` and `eri.terms` do not import xDSL, so a cached run can use them.
"""
