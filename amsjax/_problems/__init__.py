"""What the user describes, and where noise comes from."""
