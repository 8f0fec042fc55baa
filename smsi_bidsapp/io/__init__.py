"""Files: their formats, the input dataset, and our own derivatives."""
