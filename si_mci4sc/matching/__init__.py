"""Templates and a whitened chunk in, spikes out.

`bank` turns `templates` into tables, `filters` scores them, and `subsets` solves collisions. Start at `peeling.match`.
"""
