"""A matched chunk in, rows of the spike table out.

`rows` is the table, `features` says how a waveform is stored in it, and `events` fills it from a chunk. Learning reads
it as `snippets`.
"""
