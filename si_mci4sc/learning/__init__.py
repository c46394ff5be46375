"""Whitened traces in, templates and units out.

A `sample` of chunks is peeled to a `residual`, in which `detection` finds events and `cutting` their waveforms.
`grouping`, `estimation` and `pruning` make templates of them, `units` cells, and `quality` judges those.
Start at `rounds`.
"""
