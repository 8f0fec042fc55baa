"""A small stand-in for a dataset, so that start-up does not grow with the number of subjects."""

import json
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from smsi_bidsapp.core.errors import SmsiError
from smsi_bidsapp.io.formats.text import read_json

# The first two describe subjects that are not in view. BIDS does not know the others yet.
_LEFT_OUT = ("participants.tsv", "participants.json", ".bshape", ".b")


def subjects_of(root: Path) -> list[str]:
    with os.scandir(root) as entries:
        return sorted(e.name[4:] for e in entries if e.name.startswith("sub-") and e.is_dir())


@contextmanager
def dataset_view(root: Path, subjects: Sequence[str], *, described: bool) -> Iterator[Path]:
    """A temporary folder of links to the top-level files and to those of `subjects`.

    Only the validator needs it `described`; pybids trips over some pipelines' descriptions.
    """
    left_out = _LEFT_OUT if described else (*_LEFT_OUT, "dataset_description.json")
    with tempfile.TemporaryDirectory(prefix="smsi-") as temporary:
        view = Path(temporary).resolve() / "dataset"
        view.mkdir()
        with os.scandir(root) as entries:
            files = [Path(entry.path) for entry in entries if not entry.is_dir()]
        for subject in subjects:
            for folder, _, names in os.walk(root / f"sub-{subject}", followlinks=True):
                files += [Path(folder, name) for name in names]
        for path in files:
            if not path.name.endswith(left_out):
                _mirror(path, view / path.relative_to(root))
        yield view


def _mirror(path: Path, link: Path) -> None:
    """A file that was never fetched gets a placeholder: it fails one subject, later, not all."""
    link.parent.mkdir(parents=True, exist_ok=True)
    if not path.exists() or not os.access(path, os.R_OK):
        link.write_text("{}" if path.suffix == ".json" else "")
        return
    if path.suffix == ".json":
        with suppress(SmsiError):
            # Rewritten, because we accept encodings that the validator does not.
            link.write_text(json.dumps(read_json(path)))
            return
    link.symlink_to(path.absolute())
