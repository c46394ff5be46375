"""Moved copies of a sorting's units, added to its own recording at known times, show how well it sorts there."""
