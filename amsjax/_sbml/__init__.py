"""Reaction networks from SBML files."""
