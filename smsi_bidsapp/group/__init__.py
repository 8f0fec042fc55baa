"""The group level. Each analysis is one module, and one line of `ANALYSES` in `run.py`."""
