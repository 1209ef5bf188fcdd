"""`differentiate{mode=reverse}` for each op that holds graphs. The rules are in `adjoints.py`."""
