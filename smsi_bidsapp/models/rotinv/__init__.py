"""Rotational invariants and LEMONADE (Novikov et al. 2018)."""
