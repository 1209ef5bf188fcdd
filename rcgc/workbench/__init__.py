"""Tools for pass authors: measuring, regression baselines and the report."""
