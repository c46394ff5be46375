"""The formats of recordings: how each is told, and which streams it holds."""
