"""Multi-Channel Inversion for Spike Classification (Camarda), as published and extended."""
