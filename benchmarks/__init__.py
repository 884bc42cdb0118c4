"""Comparisons that are too slow, or too dependent on the machine, to be tests. `page` says how they are run."""
