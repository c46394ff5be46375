"""What is done with a finished sorting: its curation, tracking its cells, and checking it with hybrids."""
