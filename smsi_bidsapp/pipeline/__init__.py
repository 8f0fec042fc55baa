"""Nipype graphs, built from a recipe."""
