"""A recording in, a bounded part of it at hand.

A `sample` holds filtered chunks, its `timeline` says when they were, and `drift` holds them still. `detection` finds
events in them. For tests and plots, `cutting` takes waveforms from a `residual`.
"""
