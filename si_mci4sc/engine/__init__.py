"""A recording and a frozen model in, a folder of results out.

`model` classifies one chunk, `classification` all of them, and `findings` makes `results`. Start at `pipeline`.
"""
