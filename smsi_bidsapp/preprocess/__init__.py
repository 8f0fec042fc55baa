"""Noise, denoising, debiasing and masks."""
