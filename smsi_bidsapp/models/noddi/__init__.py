"""Neurite orientation dispersion and density imaging (Zhang et al. 2012)."""
