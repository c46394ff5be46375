"""Follow cells from one sorting to the next. Start at `cells.py`."""
