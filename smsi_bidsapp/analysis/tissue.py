"""Tissue classes from the diffusion tensor."""

import numpy as np

from smsi_bidsapp.core.types import Array

TISSUES = {1: "White matter", 2: "Grey matter", 3: "CSF"}
WHITE_MATTER, CSF = 1, 3
_WHITE_FA = 0.2


def tissue_labels(fa: Array, md: Array, mask: Array) -> Array:
    """White matter is FA > 0.2 (Liao et al. 2024); CSF diffuses twice as fast as tissue.

    Apparent diffusivity falls with b and with age, so it is judged against the scan's own.
    """
    valid = mask & np.isfinite(fa) & (md > 0)
    if not valid.any():
        return np.zeros(mask.shape, dtype=np.uint8)
    fluid = md > 1.8 * np.percentile(md[valid], 35)
    return (valid * np.select([fluid, fa > _WHITE_FA], [3, 1], default=2)).astype(np.uint8)
