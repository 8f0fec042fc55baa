"""Streamlines, bundles, and the values of maps along them."""
