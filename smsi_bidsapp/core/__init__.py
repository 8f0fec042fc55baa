"""Acquisitions, harmonics, kernels and solvers that the estimators share."""
