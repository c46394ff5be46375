"""A recording and a frozen model in, a folder of results out.

`sections` divides a recording, and `pipeline` sorts each section: start there. `model` classifies one chunk, and
`classification` all of them into a `stored_table`. `revision` learns from that, `labels` and `judgement` make units of
it, and `findings` makes `results`, which `stitching` joins.
"""
