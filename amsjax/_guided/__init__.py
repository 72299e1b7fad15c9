"""Guided sampling: steered paths, kept within a window of weights."""
