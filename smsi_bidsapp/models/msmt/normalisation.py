"""Multi-tissue intensity normalisation, which removes the coil's shading from tissue densities.

Every voxel of the brain is full of tissue or fluid. So its densities d_t should add up to 1, once
each tissue has a balance factor b_t and the shading f is divided out (Raffelt et al. 2017):

    log Σ_t b_t d_t(x) = log f(x),  where log f is a polynomial in the position x.

The equation is fitted in the log domain, without its outliers (Dhollander et al. 2021). Here the
factors and the polynomial are found together, by Gauss-Newton steps with Tukey's biweight.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from smsi_bidsapp.core.runtime.parallel import ordered_map, spans
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.voxels import Chunk, Voxels

NORMALISATION_METHODS = (
    "The coil's shading was removed from the fibre ODFs by multi-tissue intensity normalisation "
    "[@raffelt2017; @dhollander2021]."
)
# The polynomial's highest degree, as in the papers. A higher one would begin to follow anatomy.
_DEGREE = 3
# An axis with two planes of voxels gets degree 1, and one more for this many further planes. Across
# a thin slab the shading is nearly linear, and a cubic would follow the anatomy of each slice.
_PLANES_PER_DEGREE = 5
# A cubic has 20 coefficients. With fewer voxels than this, it would follow their noise.
_FEWEST_VOXELS = 500
# The voxels that are fitted. More would give a steadier field, and take longer.
_SAMPLE = 4000
# The sample is deconvolved in chunks of this size, which threads can share.
_CHUNK_SIZE = 256
# Gauss-Newton steps for each degree. Each one chooses the outliers afresh.
_STEPS = 10
# Tukey's usual limit, in SDs. It keeps 95% of the efficiency when there are no outliers.
_OUTLIER_LIMIT = 4.685
# The least SD of the log of the sum. In noiseless data, nearly every voxel would be an outlier.
_LEAST_SD = 0.02
# The weight, for each voxel, that holds the log of a balance factor at 0. It prevails where a
# tissue's share has an SD below its square root, 0.03: that is, where the tissue is absent.
_BALANCE_PRIOR = 1e-3
_MAD_TO_SD = 1.4826


@dataclass(frozen=True)
class Normalisation:
    """A density d_t becomes d_t · balance[t] / field, which is the tissue's share of the voxel.

    `field` (voxels,) has a value for each row of the `Voxels`. `balance` (tissues,) has a
    geometric mean of 1. `degree` is the polynomial's, and `outliers` is the share of voxels that
    the fit ignored.
    """

    field: Array
    balance: Array
    degree: int
    outliers: float

    def factors(self, rows: Array) -> Array:
        """What multiplies the densities of these rows, as (rows, tissues)."""
        return self.balance / self.field[rows, None]

    def summary(self, tissues: tuple[str, ...]) -> dict[str, Any]:
        """For the sidecar. `Shading` is the 5th and 95th percentile of the field over `Scale`."""
        scale = float(np.median(self.field))
        return {
            "Degree": self.degree,
            "Scale": float(f"{scale:.4g}"),
            "Shading": np.percentile(self.field / scale, [5, 95]).round(3).tolist(),
            "BalanceFactors": dict(zip(tissues, self.balance.round(3).tolist(), strict=True)),
            "OutlierShare": round(self.outliers, 3),
        }


def estimate_normalisation(
    voxels: Voxels, densities_of: Callable[[Chunk], Array]
) -> Normalisation | None:
    """Fit the shading and the balance factors to a sample of the voxels.

    `densities_of` gives a chunk's densities (voxels, tissues), which are not negative and are
    proportional to the image's intensity. The result is None if the voxels are too few, or are not
    those of a three-dimensional image.
    """
    if len(voxels.shape) != 3 or len(voxels) < _FEWEST_VOXELS:
        return None
    # The draw is random because a regular stride could fall on a few planes. Sorting first makes
    # it independent of the memory layout.
    ordered = np.argsort(np.ravel_multi_index(voxels.positions, voxels.shape))
    drawn = np.random.default_rng(0).permutation(ordered)[:_SAMPLE]
    chunks = [voxels.read(drawn[span]) for span in spans(len(drawn), _CHUNK_SIZE)]
    rows = np.concatenate([chunk.rows for chunk in chunks])
    densities = np.vstack(list(ordered_map(densities_of, chunks, voxels.threads)))
    has_tissue = densities.sum(axis=1) > 0
    if has_tissue.sum() < _FEWEST_VOXELS:
        return None
    return _fit(np.column_stack(voxels.positions), rows[has_tissue], densities[has_tissue])


def _fit(positions: Array, rows: Array, densities: Array) -> Normalisation:
    """`positions` (voxels, 3) are indices in the image, and `densities` are those of its `rows`."""
    exponents = _exponents(positions[rows])
    term_degrees = exponents.sum(axis=1)
    low, high = positions[rows].min(axis=0), positions[rows].max(axis=0)
    coordinates = (2 * positions - low - high) / np.maximum(high - low, 1)
    terms = np.prod(coordinates[rows, None] ** exponents, axis=2)

    tissues = densities.shape[1]
    log_balance, coefficients = np.zeros(tissues), np.zeros(len(exponents))
    coefficients[0] = np.median(np.log(densities.sum(axis=1)))
    # The degree rises one at a time, so that a lesion is an outlier before the field can bend
    # to it.
    for degree in np.repeat(np.unique(term_degrees), _STEPS):
        balanced = densities * np.exp(log_balance)
        total = balanced.sum(axis=1)
        residuals = np.log(total) - terms @ coefficients
        weights = _biweights(residuals)
        is_free = term_degrees <= degree
        jacobian = np.hstack([balanced / total[:, None], -terms[:, is_free]])
        normal, gradient = (jacobian.T * weights) @ jacobian, jacobian.T @ (weights * residuals)
        prior = _BALANCE_PRIOR * weights.sum()
        normal[:tissues, :tissues] += prior * np.eye(tissues)
        gradient[:tissues] += prior * log_balance
        step = np.linalg.lstsq(normal, -gradient, 1e-10)[0]
        # The model is nearly linear only while no balance factor changes by more than a factor e.
        step /= max(1, np.abs(step[:tissues]).max())
        log_balance += step[:tissues]
        coefficients[is_free] += step[tissues:]

    log_field = np.zeros(len(positions))
    x, y, z = coordinates.T
    for coefficient, (i, j, k) in zip(coefficients, exponents.tolist(), strict=True):
        log_field += coefficient * x**i * y**j * z**k
    # A polynomial runs away beyond the voxels that it was fitted to.
    fitted = log_field[rows[weights > 0]]
    field = np.exp(np.clip(log_field, fitted.min(), fitted.max()))
    outliers = float(np.mean(weights == 0))
    return Normalisation(field, np.exp(log_balance), int(term_degrees.max()), outliers)


def _exponents(positions: Array) -> Array:
    """The powers (terms, 3) of x, y and z that these positions support, the constant term first."""
    highest = [1 + (len(np.unique(axis)) - 2) // _PLANES_PER_DEGREE for axis in positions.T]
    powers = product(*(range(min(limit, _DEGREE) + 1) for limit in highest))
    return np.array([term for term in powers if sum(term) <= _DEGREE])


def _biweights(residuals: Array) -> Array:
    """Tukey's weights, from 1 for a residual of 0 down to 0 for an outlier."""
    sd = max(_MAD_TO_SD * float(np.median(np.abs(residuals))), _LEAST_SD)
    return np.asarray(np.maximum(1 - (residuals / (_OUTLIER_LIMIT * sd)) ** 2, 0) ** 2)
