"""Transforms as ITK and ANTs store them: linear ones, displacement fields and composites.

ITK's world is LPS, and ours is RAS. A transform that resamples an image from space A to space B
maps the points of B to those of A.
"""

from collections.abc import Callable
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from scipy.io import loadmat
from scipy.spatial.transform import Rotation

from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.formats.atomic import write_text
from smsi_bidsapp.io.formats.grids import Grid
from smsi_bidsapp.io.formats.images import save_image
from smsi_bidsapp.io.formats.text import require_file
from smsi_bidsapp.registration.sampling import apply_matrix
from smsi_bidsapp.registration.volume import sample, world_points

Mapping = Callable[[Array], Array]
_RAS_TO_LPS = np.array([-1, -1, 1], dtype=np.float32)
_RAS_TO_LPS_MATRIX = np.diag([-1.0, -1, 1, 1])
_TEXT_HEADER = "#Insight Transform File V1.0"


def field_name(source: str, start: str, end: str) -> str:
    """The transform that takes an image from `start` to `end`, and so points the other way."""
    return f"{source}_from-{start}_to-{end}_mode-image_xfm.nii.gz"


def linear_name(source: str, start: str, end: str) -> str:
    """As `field_name`, for a linear transform."""
    return f"{source}_from-{start}_to-{end}_mode-image_xfm.txt"


def write_field(path: Path, mapping: Mapping, grid: Grid) -> None:
    """Store where each voxel of `grid` is mapped to."""
    points = world_points(grid.shape, grid.affine)
    steps = (mapping(points) - points).astype(np.float32) * _RAS_TO_LPS
    save_image(path, steps[:, :, :, None, :], grid, intent="vector")


def read_field(path: Path | str) -> tuple[Array, Grid]:
    """The world points that a stored field's voxels are mapped to."""
    image = nib.Nifti1Image.from_filename(path)
    grid = Grid(image.shape[:3], image.affine, int(image.header["sform_code"]))
    steps = np.asarray(image.dataobj)[:, :, :, 0] * _RAS_TO_LPS
    return world_points(grid.shape, grid.affine) + steps, grid


def read_composite(path: Path | str) -> Mapping:
    from nitransforms.io.itk import ITKCompositeH5, ITKLinearTransform

    try:
        parts = ITKCompositeH5.from_filename(str(path))
    except Exception as error:
        raise DataError(f"{path} is not an ITK transform ({error}).") from None

    def mapping(points: Array) -> Array:
        # ITK applies the last of its list first.
        for part in reversed(parts):
            if isinstance(part, ITKLinearTransform):
                points = apply_matrix(part.to_ras(), points)
            else:
                steps = np.moveaxis(np.asarray(part.dataobj), -1, 0)
                points = points + np.stack([sample(s, part.affine, points, 1) for s in steps], -1)
        return points

    return mapping


def write_linear(path: Path, matrix: Array) -> None:
    """Store a matrix (4, 4) between RAS points, in mm, in ITK's text format."""
    in_lps = _RAS_TO_LPS_MATRIX @ matrix @ _RAS_TO_LPS_MATRIX
    parameters = " ".join(f"{value:.10g}" for value in (*in_lps[:3, :3].flat, *in_lps[:3, 3]))
    write_text(
        path,
        f"{_TEXT_HEADER}\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: {parameters}\nFixedParameters: 0 0 0\n",
    )


class _StoredTransform(NamedTuple):
    """The name of ITK's class, and its two lists of numbers. `fixed` starts with the centre."""

    kind: str
    parameters: Array
    fixed: Array


def read_linear(path: Path | str) -> Array:
    """Read ITK's affine or Euler transform, as a matrix (4, 4) between RAS points, in mm.

    The file may be text, or binary in the format of MATLAB 4.
    """
    require_file(Path(path))
    content = Path(path).read_bytes()
    try:
        parse = _parse_text if content.lstrip().startswith(b"#Insight") else _parse_binary
        return _RAS_TO_LPS_MATRIX @ _lps_matrix(parse(content)) @ _RAS_TO_LPS_MATRIX
    except Exception as error:
        # SciPy raises many kinds of error for a damaged file.
        raise DataError(f"{path} is not one linear ITK transform ({error}).") from None


def _parse_text(content: bytes) -> _StoredTransform:
    lines = [line.partition(":") for line in content.decode().splitlines()]
    if (count := sum(key == "Transform" for key, _, _ in lines)) != 1:
        raise ValueError(f"it holds {count} transforms")
    fields = {key: value.split() for key, _, value in lines}
    parameters, fixed = (np.array(fields[key], float) for key in ("Parameters", "FixedParameters"))
    return _StoredTransform(fields["Transform"][0], parameters, fixed)


def _parse_binary(content: bytes) -> _StoredTransform:
    arrays = {k: v for k, v in loadmat(BytesIO(content)).items() if not k.startswith("__")}
    fixed = arrays.pop("fixed")
    ((kind, parameters),) = arrays.items()
    return _StoredTransform(kind, parameters.ravel().astype(float), fixed.ravel().astype(float))


def _lps_matrix(stored: _StoredTransform) -> Array:
    """ITK maps a point x to A (x − c) + c + t, with the centre c and the translation t."""
    kind, parameters, fixed = stored.kind.partition("_")[0], stored.parameters, stored.fixed
    if kind == "Euler3DTransform" and len(parameters) == 6:
        # The angles are in radians. A = Rz Rx Ry, or Rz Ry Rx if the flag ComputeZYX is set.
        x, y, z = parameters[:3]
        is_zyx = len(fixed) > 3 and fixed[3]
        order, angles = ("ZYX", [z, y, x]) if is_zyx else ("ZXY", [z, x, y])
        linear = Rotation.from_euler(order, angles).as_matrix()
    elif kind in ("AffineTransform", "MatrixOffsetTransformBase") and len(parameters) == 12:
        linear = parameters[:9].reshape(3, 3)
    else:
        raise ValueError(f"it holds a {kind} with {len(parameters)} parameters")
    centre = fixed[:3]
    matrix = nib.affines.from_matvec(linear, parameters[-3:] + centre - linear @ centre)
    if not np.isfinite(matrix).all() or np.linalg.matrix_rank(linear) < 3:
        raise ValueError("its matrix has no inverse")
    return np.asarray(matrix)
