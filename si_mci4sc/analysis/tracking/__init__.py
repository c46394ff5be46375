"""Follow cells from one sorting to the next. Start at `cells.py`, or for the segments of one sort at `segments.py`."""
