"""A recording and a frozen model in, a folder of results out.

`model` classifies one chunk, `classification` all of them, `revision` learns from what that found, and `findings`
makes `results`. Start at `pipeline`.
"""
