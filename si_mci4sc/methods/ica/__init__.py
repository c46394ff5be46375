"""ICA back-projection and the recovery of small units (Randazzo, section 2.3)."""
