"""Learning a coordinate from pilot runs."""
