"""Pairwise comparisons of groups, in which a subject counts once however often it was scanned."""

from dataclasses import asdict, dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from smsi_bidsapp.analysis.group_statistics import ancova, false_discovery_rates, paired
from smsi_bidsapp.core.types import Array


def pooled(values: Array, keys: list[Any]) -> tuple[list[Any], Array]:
    """The distinct keys, and the mean of the rows that share each; NaN takes no part."""
    positions = {key: index for index, key in enumerate(dict.fromkeys(keys))}
    if len(positions) == len(keys):
        return keys, values
    members = [positions[key] for key in keys]
    sums = sparse.csr_array((np.ones(len(keys)), (members, np.arange(len(keys)))))
    counts = sums @ np.isfinite(values).astype(float)
    return list(positions), (sums @ np.nan_to_num(values)) / np.where(counts > 0, counts, np.nan)


# A row for each test, with the index of its measure.
Comparisons = list[tuple[int, dict[str, Any]]]


@dataclass(frozen=True)
class Groups:
    """A row for each subject in each group that it belongs to."""

    subjects: Array
    levels: Array
    values: Array
    covariates: Array

    @classmethod
    def of_visits(
        cls, subjects: list[str], levels: list[str], values: Array, covariates: Array
    ) -> "Groups":
        keys = list(zip(subjects, levels, strict=True))
        distinct, means = pooled(values, keys)
        subjects_once, levels_once = np.array(distinct, dtype=str).reshape(-1, 2).T
        return cls(subjects_once, levels_once, means, pooled(covariates, keys)[1])


def compare_groups(groups: Groups) -> Comparisons:
    """For each pair of levels and each measure: the measure's index and the result, with its q."""
    results = [
        (measure, {"group_a": a, "group_b": b, **result})
        for a, b in combinations(sorted(set(groups.levels.tolist())), 2)
        for measure, result in enumerate(_compare_pair(groups, a, b))
    ]
    rates = false_discovery_rates(np.array([result["p"] for _, result in results]))
    return [
        (measure, result | {"q": q}) for (measure, result), q in zip(results, rates, strict=True)
    ]


def _compare_pair(groups: Groups, a: str, b: str) -> list[dict[str, Any]]:
    first, second = (np.flatnonzero(groups.levels == level) for level in (a, b))
    _, in_first, in_second = np.intersect1d(
        groups.subjects[first], groups.subjects[second], return_indices=True
    )
    # Where most subjects are in both groups, as with sessions, each is its own control.
    is_paired = 2 * len(in_first) >= min(len(first), len(second))
    if is_paired:
        first, second = first[in_first], second[in_second]
    else:
        first, second = np.delete(first, in_first), np.delete(second, in_second)
    results, covariates = [], groups.covariates
    for column in groups.values.T:
        known = np.isfinite(column)
        if is_paired:
            both = known[first] & known[second]
            ours, theirs = first[both], second[both]
            effect = paired(column[theirs] - column[ours], covariates[theirs] - covariates[ours])
        else:
            ours, theirs = first[known[first]], second[known[second]]
            rows = np.concatenate([ours, theirs])
            effect = ancova(column[rows], np.arange(len(rows)) >= len(ours), covariates[rows])
        means = [column[rows].mean() if len(rows) else np.nan for rows in (ours, theirs)]
        sizes = {"n_a": len(ours), "n_b": len(theirs), "mean_a": means[0], "mean_b": means[1]}
        results.append({"design": "paired" if is_paired else "between", **sizes, **asdict(effect)})
    return results
