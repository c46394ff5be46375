"""Multi-Channel Inversion for Spike Classification (Camarda). Start at `extended`, which is the default method."""
