"""Counting the models of a formula."""
