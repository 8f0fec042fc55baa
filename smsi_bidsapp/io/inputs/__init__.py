"""What the user brings: datasets, their scans, variables, atlases and templates."""
