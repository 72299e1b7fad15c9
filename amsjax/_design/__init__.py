"""Choosing the settings of a method from pilot runs."""
