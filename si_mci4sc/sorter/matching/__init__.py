"""Templates and a whitened chunk in, spikes out.

`bank` turns `templates` into tables, `filters` scores them, and `stretches` solves collisions by `subsets`, each with
an `inversion`. Start at `peeling.match`.
"""
