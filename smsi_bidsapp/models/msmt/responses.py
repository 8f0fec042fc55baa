"""The three tissues' responses: estimated from a scan, or read from MRtrix3's text files.

A response has a row for the b0 volumes and for each shell, and a column for each even degree: the
coefficients of Y_l0, in the image's units.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import eval_legendre

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.errors import DataError, UsageError
from smsi_bidsapp.core.plain_text import decode_text, parse_numbers
from smsi_bidsapp.core.signal.decomposition import ORDER
from smsi_bidsapp.core.signal.fibre_kernel import FREE_WATER, zeppelin_coefficients
from smsi_bidsapp.core.signal.harmonics import degrees, harmonics
from smsi_bidsapp.core.signal.tensors import rough_eigenframes
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.declaration import Option
from smsi_bidsapp.models.voxels import Chunk, Voxels

TISSUES = ("wm", "gm", "csf")
# The coefficient of degree 0 that stands for a density of 1.
UNIT_DENSITY = np.sqrt(0.25 / np.pi)
_DEGREES = np.arange(0, ORDER + 1, 2)
_ZONAL_NORMS = np.sqrt((2 * _DEGREES + 1) / (4 * np.pi))
_SAMPLE = 30_000
# Shares of the sample: those most like one fibre, most like fluid, and least anisotropic.
_SINGLE_FIBRES, _PURE_FLUID, _ISOTROPIC = 0.01, 0.01, 0.25
# Over the median b0: darker voxels are skull or air.
_DIM = 0.5
# Fluid's diffusivity over the tissue's; and grey matter's anisotropy over one fibre's.
_FLUID_RATIO, _GREY_RATIO = 1.6, 0.4
_SHELLS_IN_HEADER = re.compile(r"#\s*Shells:(.*)", re.IGNORECASE)
# No coefficient can exceed the first, which is that of b = 0. This factor leaves room for noise.
_LARGEST_OVER_B0 = 2


@dataclass(frozen=True)
class ResponseOption(Option):
    """A file is read at once, so that its numbers are what is recorded and compared."""

    @property
    def accepts(self) -> str:
        return "auto or a response file of MRtrix3's form"

    def parse(self, value: Any) -> Any:
        if isinstance(value, str) and value.strip().lower() == "auto":
            return "auto"
        try:
            if isinstance(value, str | Path):
                content = _read_response(Path(value).expanduser())
            else:
                content = value if isinstance(value, dict) else {"Coefficients": value}
            rows = np.array(content["Coefficients"], float)
            rows = rows.reshape(len(rows), -1)
            if not (np.isfinite(rows).all() and rows[0, 0] > 0):
                raise ValueError("it must hold finite numbers, the first of them positive")
        except DataError as error:
            raise UsageError(f"option {self.name} takes {self.accepts}; {error}") from None
        except (OSError, TypeError, ValueError, KeyError, IndexError) as error:
            raise UsageError(
                f"option {self.name} takes {self.accepts}; {value!s:.200}: {error}."
            ) from None
        return {"Shells": content.get("Shells"), "Coefficients": rows.tolist()}


def _read_response(path: Path) -> dict[str, Any]:
    """Read the coefficients (shells, degrees), and the b-values in s/mm² if a comment has them."""
    # Comments may name folders in any code page; the numbers are the same in all of them.
    text = decode_text(path.read_bytes(), path, from_spreadsheet=True)
    coefficients = parse_numbers(text, path)
    lines = [line.partition("#")[0] for line in text.split("\n")]
    if not any("." in line for line in lines):
        # Coefficients are not whole numbers, so some of these commas may be decimal marks.
        for number, line in enumerate(lines, start=1):
            if re.search(r"\d,-?\d+,-?\d", line):
                raise DataError(
                    f"{path}, line {number}: it is not clear which commas are decimal marks. "
                    "Write the file with decimal points, and spaces between the numbers."
                )
    first, largest = coefficients[0, 0], np.abs(coefficients).max()
    if largest > _LARGEST_OVER_B0 * first > 0:
        raise DataError(
            f"{path} starts with {first:g}, the signal at b = 0, but also holds {largest:g}. Put "
            "the row of b = 0 first, and write the numbers without thousands separators."
        )
    header = _SHELLS_IN_HEADER.search(text)
    shells = [float(b) for b in re.findall(r'[^\s,;"]+', header[1])] if header else None
    return {"Shells": shells, "Coefficients": coefficients}


class Estimates(NamedTuple):
    """`assumed` names the tissues that the scan does not show, whose responses are a model's."""

    responses: dict[str, Array]
    assumed: list[str]


def estimate_responses(voxels: Voxels) -> Estimates:
    """Tissues are told apart by decay and anisotropy, in the manner of Dhollander et al. (2016)."""
    acquisition, sample = voxels.acquisition, voxels.sample(_SAMPLE)
    means = voxels.decomposition.means(sample.signal)
    is_sound = (means[:, 1:] < 1).all(axis=1) & (means[:, 1] > -0.05)
    if not is_sound.any():
        return Estimates(_of_a_model(acquisition, 1.0, 0.8), list(TISSUES))
    is_sound &= sample.s0 >= _DIM * np.median(sample.s0[is_sound])
    signal, s0, means = sample.signal[is_sound], sample.s0[is_sound], means[is_sound]
    cosines = rough_eigenframes(acquisition, signal)[:, 0] @ acquisition.bvecs.T
    shape = eval_legendre(2, cosines) * ~acquisition.is_b0
    anisotropy = -np.mean((signal - means[:, acquisition.group_of_volume]) * shape, axis=1)
    # The shell nearest to b = 1000 shows fluid best.
    telling = 1 + np.abs(np.log(acquisition.group_b[1:])).argmin()
    decay = -np.log(np.maximum(means[:, telling], 1e-3)) / acquisition.group_b[telling]
    usual = float(np.percentile(decay, 35))
    is_fluid = decay > _FLUID_RATIO * usual

    fibres = _highest(anisotropy, _SINGLE_FIBRES)
    responses = {"wm": _zonal_fit(acquisition, signal[fibres] * s0[fibres, None], cosines[fibres])}
    grey = _highest(np.where(is_fluid, -np.inf, -anisotropy), _ISOTROPIC)
    grey = grey[anisotropy[grey] < _GREY_RATIO * anisotropy[fibres].mean()]
    if len(grey):
        # Fluid raises the decay of many, and white matter lowers that of some.
        low, high = np.quantile(decay[grey], [0.2, 0.6], method="nearest")
        grey = grey[(decay[grey] >= low) & (decay[grey] <= high)]
    # Noise in a dark voxel can pass for fast decay, but not for brightness too.
    fluid = _highest(np.where(is_fluid, s0 * (1 - means[:, telling]), -np.inf), _PURE_FLUID)
    for tissue, chosen in (("gm", grey), ("csf", fluid[is_fluid[fluid]])):
        if len(chosen):
            mean = np.mean(means[chosen] * s0[chosen, None], axis=0)
            responses[tissue] = np.maximum(mean, 0)[:, None] / _ZONAL_NORMS[0]
    assumed = [tissue for tissue in TISSUES if tissue not in responses]
    return Estimates(_of_a_model(acquisition, float(np.median(s0)), usual) | responses, assumed)


def fibre_response(acquisition: Acquisition, single_fibres: Chunk) -> Array:
    """White matter's response (groups, degrees), from voxels that each hold one bundle."""
    cosines = rough_eigenframes(acquisition, single_fibres.signal)[:, 0] @ acquisition.bvecs.T
    return _zonal_fit(acquisition, single_fibres.signal * single_fibres.s0[:, None], cosines)


def convolution_matrix(
    acquisition: Acquisition, white: Array, isotropic: list[Array], order: int = ORDER
) -> Array:
    """The matrix (volumes, coefficients) from an fODF and isotropic tissues to their signal.

    The fODF's coefficients come first, then one for each of the `isotropic` responses. Convolution
    with the zonal response `white` multiplies each degree by r_l √(4π/(2l + 1)).
    """
    group, degree = acquisition.group_of_volume, degrees(order)
    gains = np.pad(white, [(0, 0), (0, order // 2)])[:, degree // 2]
    gains[0, 1:] = 0
    gains *= np.sqrt(4 * np.pi / (2 * degree + 1))
    fibres = gains[group] * harmonics(acquisition.bvecs, order)
    return np.column_stack([fibres, *(response[group, 0] for response in isotropic)])


def _highest(scores: Array, share: float) -> Array:
    return np.argsort(-scores, kind="stable")[: max(round(share * len(scores)), 5)]


def _zonal_fit(acquisition: Acquisition, signals: Array, cosines: Array) -> Array:
    response = np.zeros((len(acquisition.groups), len(_DEGREES)))
    response[0, 0] = signals[:, acquisition.b0.volumes].mean() / _ZONAL_NORMS[0]
    for row, shell in enumerate(acquisition.shells, start=1):
        design = _ZONAL_NORMS * eval_legendre(_DEGREES, cosines[:, shell.volumes].reshape(-1, 1))
        response[row] = np.linalg.lstsq(design, signals[:, shell.volumes].ravel(), 1e-3)[0]
    return response


def _of_a_model(acquisition: Acquisition, s0: float, diffusivity: float) -> dict[str, Array]:
    b = acquisition.group_b * (np.arange(len(acquisition.groups)) > 0)
    fibre = zeppelin_coefficients(b, 2.2 * diffusivity, 0.3 * diffusivity, ORDER)
    return {
        "wm": s0 * fibre * 4 * np.pi * _ZONAL_NORMS,
        "gm": s0 * np.exp(-diffusivity * b)[:, None] / _ZONAL_NORMS[0],
        "csf": s0 * np.exp(-FREE_WATER * b)[:, None] / _ZONAL_NORMS[0],
    }
