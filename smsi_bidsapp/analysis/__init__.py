"""What is computed from fitted maps."""
