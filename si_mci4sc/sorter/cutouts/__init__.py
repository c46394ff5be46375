"""Waveforms that a rig cut out around its threshold crossings: a spike table with no pass. Start at `sorting.py`."""
