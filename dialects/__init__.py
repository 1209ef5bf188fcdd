"""The recurrence dialect: what any recurrence needs here, and a sub-package for each family.

A cached run must not import xDSL. It can use `errors` and `labels`, and of `eri` the modules
`quartets`, `shells`, `layouts`, `classes` and `terms`.
"""
