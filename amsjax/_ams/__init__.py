"""Adaptive multilevel splitting."""
