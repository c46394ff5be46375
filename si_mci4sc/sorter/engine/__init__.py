"""A recording and a frozen model in, a folder of results out.

`model` classifies one chunk, and `classification` all of them into a spike table. `revision` learns from that,
`labels` and `judgement` make units of it, and `findings` makes `results`. Start at `pipeline`.
"""
