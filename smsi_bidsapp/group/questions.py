"""What the user asks of the group level, and the flags that several analyses share."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from smsi_bidsapp.core.errors import UsageError
from smsi_bidsapp.core.options import Flag
from smsi_bidsapp.statistics.linear import AUTO, VARIANCE_CHOICES

# With this many, the standard error of a p near 0.05 is 0.007. The time grows in proportion.
_DEFAULT_PERMUTATIONS = 1000
# With this many, that error is 0.0007. More would only cost time, a hundred times the default's.
_MOST_PERMUTATIONS = 100_000
PARTICIPANTS = Flag(
    "participants",
    "the table of subjects (default: the dataset's participants.tsv)",
    "FILE",
    kind=Path,
)
EXCLUDE = Flag(
    "exclude",
    "ratings, as the group report saves them; scans that fail are left out",
    "FILE",
    kind=Path,
)
CATEGORICAL = Flag(
    "categorical", "take these as categories, although their values are numbers", "COLUMN", "list"
)
MEASURES = Flag(
    "measures",
    "the maps over which the false discovery rate is controlled, and that --voxelwise and the "
    "tests of connectomes take; * is a wildcard (default: the main maps, and connectome.weight)",
    "MODEL.PARAM",
    "list",
)
VARIANCES = Flag(
    "variances",
    "whether tests take all subjects' variances as equal (default: auto, unless the data shows "
    "otherwise)",
    choices=tuple(VARIANCE_CHOICES),
)
CLUSTER = Flag(
    "cluster",
    "subjects with the same value are related, as twins, siblings or a litter are; tests allow "
    "for that",
    "COLUMN",
)
# These may be given whichever analyses are asked for.
STUDY_FLAGS = (PARTICIPANTS, EXCLUDE, CATEGORICAL, MEASURES, VARIANCES, CLUSTER)
# Each analysis that adjusts for covariates lists this flag among its `options`.
COVARIATES = Flag(
    "covariates",
    "adjust for these; columns of phenotype/ and qc.tsv, such as snr_b0, too",
    "COLUMN",
    "list",
)
# The voxelwise tests and those of connectomes list this flag.
PERMUTATIONS = Flag(
    "permutations",
    f"for --voxelwise and for connectomes (default: {_DEFAULT_PERMUTATIONS}; at most "
    f"{_MOST_PERMUTATIONS})",
    "N",
    kind=int,
)
# The study's template is built for this flag too.
SKELETON = Flag(
    "skeleton",
    "project the maps on the skeleton of the study's mean FA, as TBSS does; implies "
    "--study-template",
    takes="nothing",
)


@dataclass(frozen=True)
class AtlasChoice:
    """What the command says about atlases, in flags that the participant level has too.

    `words` are those of --atlases. `threshold` is the option of that name for regions.
    """

    words: tuple[str, ...] = ()
    templates: tuple[str, ...] = ()
    output_spaces: tuple[str, ...] = ()
    derivatives: Mapping[str, Path] = field(default_factory=dict)
    threshold: float = 0.5


@dataclass(frozen=True)
class Questions:
    """The parsed value of each group flag, by the flag's key. Read one as `questions[FLAG]`."""

    values: Mapping[str, Any]
    seed: int = 0
    threads: int = 1
    atlases: AtlasChoice = field(default_factory=AtlasChoice)

    def __getitem__(self, flag: Flag) -> Any:
        """A flag that was not given is an empty list if it takes a list, and else None or False."""
        return self.values.get(flag.key, [] if flag.takes == "list" else None)

    @property
    def variances(self) -> str:
        return str(self[VARIANCES] or AUTO)


def permutations_of(questions: Questions) -> int:
    """The value of --permutations, checked."""
    if (count := questions[PERMUTATIONS]) is not None and not 0 < count <= _MOST_PERMUTATIONS:
        raise UsageError(f"--permutations must be from 1 to {_MOST_PERMUTATIONS}, not {count}.")
    return int(count or _DEFAULT_PERMUTATIONS)
