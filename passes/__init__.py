"""Passes over the recurrence dialect, one per file, with their analyses and pipelines."""
