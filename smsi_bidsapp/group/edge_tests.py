"""The edges of a connectome that are tested, and their permutation test for one contrast."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from smsi_bidsapp.core.types import Array
from smsi_bidsapp.group.design import Contrast
from smsi_bidsapp.group.map_tests import by_subject, permutation_progress, resampling_of
from smsi_bidsapp.group.questions import Questions, permutations_of
from smsi_bidsapp.io.derivatives.cohort import Measure
from smsi_bidsapp.io.derivatives.cohort_connectomes import MatrixStack
from smsi_bidsapp.reports.group.edges import NetworkResult, matrix_label
from smsi_bidsapp.statistics.tools import codes_of, pooled

# An edge is tested if more than this share of the subjects have it. The groups play no part in
# that choice, so it cannot bias a test. Rarer edges are mostly stray streamlines.
_LEAST_PRESENCE = 0.5


class EdgeSet(NamedTuple):
    """The edges that most subjects have, in one matrix of one acquisition.

    `values` is (the study's scans, edges), and NaN but in the scans that `has_matrix` flags. `ends`
    (2, edges) has each edge's indices into `names`. `lacking` (scans,) flags the acquisition's
    scans that should have the matrix and do not.
    """

    statistic: str
    measure: Measure
    names: tuple[str, ...]
    ends: Array
    values: Array
    has_matrix: Array
    lacking: Array

    @property
    def label(self) -> str:
        return matrix_label(self.measure)

    def test(
        self, contrast: Contrast, threshold: float, questions: Questions
    ) -> NetworkResult | None:
        """Find the network-based statistic's components. None if the subjects are too few."""
        # These import SciPy's distributions, which would slow the start of every command.
        from smsi_bidsapp.statistics.network import network_test
        from smsi_bidsapp.statistics.permutation import is_testable

        subjects = by_subject(contrast, self.has_matrix[contrast.scans])
        if subjects is None or not is_testable(subjects.design):
            return None
        values = subjects.weights @ self.values[subjects.scans].astype(float)
        count = permutations_of(questions)
        with permutation_progress(f"{self.label}: {contrast.title}", count) as progress:
            tests = network_test(
                values, subjects.design, self.ends, threshold, count, seed=questions.seed,
                variances=questions.variances, threads=questions.threads, progress=progress,
            )  # fmt: skip
        if not tests.t.any():
            return None
        resampling = resampling_of(contrast, subjects, is_flipped=tests.is_flipped)
        return NetworkResult(
            self.measure, contrast.title, self.names, self.ends, tests, len(values), resampling
        )


def common_edges(
    stack: MatrixStack, subjects: Sequence[str], acquisitions: Sequence[str], is_used: Array
) -> Iterator[EdgeSet]:
    """Choose the edges for each acquisition that has the matrix. There may be no edge.

    Each argument has an entry for each scan. `is_used` flags those that are in some contrast. A
    subject who has an edge in one of two scans counts as half.
    """
    is_present = stack.is_present
    for acquisition in dict.fromkeys(acquisitions):
        is_expected = is_used & (np.array(acquisitions) == acquisition)
        if not (has_matrix := is_expected & stack.has_matrix).any():
            continue
        codes = codes_of(subjects[scan] for scan in np.flatnonzero(has_matrix).tolist())
        shares = pooled(is_present[has_matrix].astype(np.float32), codes).mean(axis=0)
        is_common = shares > _LEAST_PRESENCE
        values = np.where(has_matrix[:, None], stack.values[:, is_common], np.nan)
        yield EdgeSet(
            stack.statistic, stack.measure._replace(acquisition=acquisition), stack.names,
            stack.ends[:, is_common], values, has_matrix, is_expected & ~has_matrix,
        )  # fmt: skip
