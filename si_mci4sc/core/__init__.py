"""What the methods share: conditioning, detection, clustering and matching."""
