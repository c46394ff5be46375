"""A recording in, whitened chunks out.

`source` reads, `faults` bridges what is no signal, `noise` designs the whitener, and `motion` undoes drift.
Start at `conditioning.Conditioner.apply`, which gives one chunk of the grid in `chunks`.
"""
