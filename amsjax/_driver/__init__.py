"""The one host loop that every method shares, and the compiled loop that it calls."""
