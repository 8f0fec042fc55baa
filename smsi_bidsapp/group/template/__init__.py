"""The study's own template: which scans make it, and the jobs that build and apply it."""
