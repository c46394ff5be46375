"""Whitened traces in, templates and units out.

A `sample` of chunks is peeled to a `residual`, in which `detection` finds events and `cutting` their waveforms.
`grouping`, `estimation` and `pruning` make templates of them, and `units` cells. Start at `rounds`.
"""
