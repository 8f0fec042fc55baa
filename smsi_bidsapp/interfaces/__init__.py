"""Thin Nipype nodes: read files, call the library, write files."""
