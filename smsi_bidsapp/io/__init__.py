"""BIDS discovery, images, gradient files and the derivatives writer."""
