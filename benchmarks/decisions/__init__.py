"""Fit the models that decide about units: `python -m benchmarks.decisions`.

`scenes` draws recordings of `cells` with `mishaps`, and `sortings` sorts each once and keeps what came of it. `cases`
gathers the evidence beside the `truth`, and `fitting` makes trees of that.
"""
