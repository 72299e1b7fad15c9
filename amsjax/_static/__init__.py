"""Methods for static problems."""
