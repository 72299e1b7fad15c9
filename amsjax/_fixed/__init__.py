"""Splitting at fixed levels."""
