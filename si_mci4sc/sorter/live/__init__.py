"""Sort samples as they come, with a saved model and the same matcher. Start at `sorting.py`."""
