"""What the commands do. `cli` holds their flags."""
