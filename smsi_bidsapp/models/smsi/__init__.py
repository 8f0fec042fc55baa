"""Spherical mean spectrum imaging (Huynh et al. 2020)."""
