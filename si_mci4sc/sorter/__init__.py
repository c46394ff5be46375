"""The steps that all sorters share.

From the bottom up they are `traces`, `matching`, `sampling`, `table`, `units`, `learning` and `engine`. On top of
those, `cutouts` sorts waveforms that have no trace, and `live` sorts a stream.
"""
