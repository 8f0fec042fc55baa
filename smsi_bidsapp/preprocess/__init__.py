"""Masks, noise, denoising and debiasing, on arrays."""

from smsi_bidsapp.preprocess.debias import debias_moments, debias_transform
from smsi_bidsapp.preprocess.denoise import mppca
from smsi_bidsapp.preprocess.mask import brain_mask
from smsi_bidsapp.preprocess.noise import floor_sigma, sigma_from_b0

__all__ = [
    "brain_mask",
    "debias_moments",
    "debias_transform",
    "floor_sigma",
    "mppca",
    "sigma_from_b0",
]
