"""Gradient files. In memory, vectors are always in world (RAS) axes."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from smsi_bidsapp.core.acquisition import (
    ZERO_NORM,
    Acquisition,
    is_spherical,
    looks_like_small_units,
    name_volumes,
)
from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.formats.atomic import write_text
from smsi_bidsapp.io.formats.text import read_numbers

# Scanners round b to 5 s/mm², and add their imaging gradients.
_ROUNDED_B = 20.0


class NotDiffusionError(DataError):
    """A series that lies beside the scans, and is never fitted."""


@dataclass(frozen=True, eq=False)
class Gradients:
    """A table as its files give it, less the volumes that cannot be fitted.

    `notes` may bear on the result, and `remarks` only say how the files were read. Volumes
    are counted from 0 in the image: `kept` are those of the table, `excluded` are those that the
    user left out, and `undirected` has the b-value of each weighted volume with a zero vector.
    """

    bvals: Array
    bvecs: Array
    bshapes: Array
    kept: Array
    source: str
    notes: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()
    undirected: dict[int, float] = field(default_factory=dict)
    excluded: tuple[int, ...] = ()

    @property
    def undirected_names(self) -> str:
        """The `undirected` volumes in words; empty if there are none."""
        return name_volumes(np.bincount([*self.undirected]) > 0) if self.undirected else ""

    def without(self, excluded: tuple[int, ...]) -> "Gradients":
        """The table less some volumes of the image."""
        stays = ~np.isin(self.kept, excluded)
        return replace(
            self,
            bvals=self.bvals[stays],
            bvecs=self.bvecs[stays],
            bshapes=self.bshapes[stays],
            kept=self.kept[stays],
            undirected={v: b for v, b in self.undirected.items() if v not in excluded},
            excluded=excluded,
        )

    def has_only_b0(self, b0_threshold: float) -> bool:
        return self.bvals.max() < b0_threshold and not looks_like_small_units(self.bvals)

    def acquisition(self, b0_threshold: float, echo_times: Array | None = None) -> Acquisition:
        """`echo_times` are in seconds, one for each row of the table."""
        table = self.bvals, self.bvecs, self.bshapes
        try:
            return Acquisition(*table, b0_threshold=b0_threshold, echo_times=echo_times)
        except DataError as error:
            message = f"{self.source}: {error}"
            if self.excluded:
                message += " This is after --exclude-volumes was applied."
            if self.undirected and self.bvals.min() >= b0_threshold:
                message += (
                    f" The vector is zero for {self.undirected_names}. If that is because there "
                    "was no diffusion weighting, set the b-value to 0 there."
                )
            raise DataError(message) from None


def image_axes(affine: Array, *, bids_sign: bool = True) -> Array:
    """What takes a .bvec to world axes. BIDS negates x if the determinant is positive."""
    left, _, right = np.linalg.svd(affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))
    rotation = left @ right
    return rotation * [-1, 1, 1] if bids_sign and np.linalg.det(rotation) > 0 else rotation


def read_gradients(
    bval: Path,
    bvec: Path,
    bshape: Path | None,
    *,
    b0_threshold: float,
    to_world: Array | None = None,
    volumes: int | None = None,
) -> Gradients:
    """FSL-style files. Without `to_world` the vectors stay in the file's own axes."""
    bvals = _read_row(bval, "b-values", volumes)
    vectors = _read_vectors(bvec, len(bvals))
    if to_world is not None:
        vectors = vectors @ to_world.T
    return _table(bvals, vectors, bshape, b0_threshold, f"{bval} and {bvec.name}")


def read_world_table(
    path: Path, bshape: Path | None, *, b0_threshold: float, volumes: int
) -> Gradients:
    """An MRtrix3 table: x, y, z in world axes, then b."""
    table = read_numbers(path)
    if table.shape != (volumes, 4):
        raise DataError(
            f"{path} has {table.shape[0]} rows of {table.shape[1]} numbers, but the image needs "
            f"{volumes} rows of 4 (x, y, z, b)."
        )
    return _table(table[:, 3], table[:, :3], bshape, b0_threshold, str(path))


def write_gradients(stem: Path, acquisition: Acquisition, affine: Array) -> list[Path]:
    """`<stem>.bval` and `.bvec`, and `.bshape` unless all encoding is linear."""
    tables = {
        ".bval": [acquisition.bvals],
        ".bvec": np.round(acquisition.bvecs @ image_axes(affine), 8).T + 0.0,
        **({} if (acquisition.bshapes == 1).all() else {".bshape": [acquisition.bshapes]}),
    }
    return [
        write_text(
            stem.with_name(stem.name + extension),
            "".join(" ".join(f"{value:.8g}" for value in row) + "\n" for row in rows),
        )
        for extension, rows in tables.items()
    ]


def _table(
    bvals: Array, vectors: Array, bshape: Path | None, b0_threshold: float, source: str
) -> Gradients:
    shapes = _read_row(bshape, "b-tensor shapes", len(bvals)) if bshape else np.ones(len(bvals))
    directional = (bvals >= b0_threshold) & (bvals > 0) & ~is_spherical(shapes)
    trace = directional & (np.linalg.norm(vectors, axis=1) < ZERO_NORM)
    if not (bvals < b0_threshold).any():
        # These are rather b0 volumes above the threshold, which `Acquisition` will point out.
        trace &= bvals > min(1.5 * np.nanmin(bvals, initial=np.inf), 400)
    if trace.any() and (trace == directional).all():
        raise NotDiffusionError(
            f"every weighted volume in {source} has a zero vector, as trace images do. If the "
            "encoding is spherical, say so in a .bshape file"
        )
    note = (
        f"Left out {name_volumes(trace)} of {Path(source).name}: a weighted volume with a zero "
        "vector is most likely the scanner's trace or ADC image."
    )
    kept, notes, remarks = np.flatnonzero(~trace), [note] if trace.any() else [], []
    norms, weighted = np.linalg.norm(vectors, axis=1), directional & ~trace
    if _b_follows_lengths(bvals[weighted], norms[weighted]):
        vectors = vectors / np.where(weighted, norms, 1)[:, None]
        remarks.append(
            f"The vectors of {Path(source).name} were normalised, and the b-values kept: they "
            "already follow the vectors' squared lengths."
        )
    undirected = {int(volume): float(bvals[volume]) for volume in np.flatnonzero(trace)}
    return Gradients(
        bvals[kept],
        vectors[kept],
        shapes[kept],
        kept,
        source,
        tuple(notes),
        tuple(remarks),
        undirected,
    )


def _b_follows_lengths(bvals: Array, norms: Array) -> bool:
    """Whether the lengths vary, and b is in proportion to their squares."""
    if not (len(norms) and np.isfinite(bvals * norms).all()):
        return False
    if norms.min() < ZERO_NORM or norms.max() < 1.1 * norms.min():
        return False
    expected = np.median(bvals / norms**2) * norms**2
    return bool(np.all(np.abs(bvals - expected) < _ROUNDED_B + 0.04 * expected))


def _read_row(path: Path, what: str, count: int | None) -> Array:
    table = read_numbers(path)
    if min(table.shape) != 1:
        raise DataError(f"{path} must hold one row of {what}, not a table of {table.shape}.")
    if count is not None and table.size != count:
        raise DataError(
            f"{path} has {table.size} {what} for {count} volumes. Use the file that was "
            "converted with this image."
        )
    return table.ravel()


def _read_vectors(path: Path, count: int) -> Array:
    table = read_numbers(path)
    if table.shape == (3, count):
        return table.T
    if table.shape == (count, 3):
        return table
    if min(table.shape) == 1 and table.size == 3 * count:
        # Either all x, all y, all z, or vector after vector: only one gives unit lengths.
        return min(table.reshape(3, count).T, table.reshape(count, 3), key=_length_error)
    raise DataError(
        f"{path} has {table.shape[0]} rows of {table.shape[1]} numbers, but there are {count} "
        f"volumes, which need 3 rows of {count}. Use the file that was converted with this image."
    )


def _length_error(vectors: Array) -> float:
    lengths = np.linalg.norm(vectors, axis=1)
    return float(np.nansum(np.minimum(lengths, np.abs(lengths - 1))))
