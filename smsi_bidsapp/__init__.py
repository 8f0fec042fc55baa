"""Diffusion MRI microstructure, as a BIDS-App and as a library."""

from smsi_bidsapp._version import __version__
from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.errors import DataError, SmsiError, UsageError

__all__ = ["Acquisition", "DataError", "SmsiError", "UsageError", "__version__"]
