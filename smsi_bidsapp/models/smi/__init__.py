"""Standard Model imaging: regression from rotational invariants (Liao et al. 2024)."""
