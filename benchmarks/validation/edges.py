"""The error rates of the tests of edges, in studies where nothing is to be found."""

from typing import NamedTuple

import numpy as np

from benchmarks.tables import table
from smsi_bidsapp.qc.group.edges import EdgeSkewRecord
from smsi_bidsapp.statistics.linear import Design, fit_tests
from smsi_bidsapp.statistics.network import network_test
from smsi_bidsapp.statistics.univariate import false_discovery_rates

REGIONS = 40
ENDS = np.array(np.triu_indices(REGIONS, 1))


def draw_connectomes(rng, spreads):
    """Counts, weights and mean FA, each (subjects, edges). `spreads` scale the subjects' SDs.

    Edges span four powers of ten. Between subjects an edge is log-normal, with a coefficient of
    variation from 0.3 if it is strong to over 1 if it is weak. Edges that share a region correlate.
    A subject's spread changes no expected value.
    """
    count, edges = len(spreads), ENDS.shape[1]
    typical = np.exp(rng.normal(3, 2.2, edges))
    deviations = np.clip(1.2 - 0.12 * np.log(typical), 0.3, 1.2) * spreads[:, None]

    def correlated():
        regions, subjects = rng.normal(size=(count, REGIONS)), rng.normal(size=(count, 1))
        shared = 0.4 * (regions[:, ENDS[0]] + regions[:, ENDS[1]]) + 0.2 * subjects
        return shared + 0.8 * rng.normal(size=(count, edges))

    counts = rng.poisson(typical * np.exp(deviations * correlated() - deviations**2 / 2))
    weights = 0.01 * rng.gamma(4 * counts, 0.25)
    scatter = 0.03 * spreads[:, None] * correlated()
    fa = 0.45 + scatter + 0.05 * rng.normal(size=counts.shape) / np.sqrt(np.maximum(counts, 1))
    return {"count": 1.0 * counts, "weight": weights, "FA": np.where(counts > 0, fa, np.nan)}


class NullCase(NamedTuple):
    title: str
    matrix: str
    controls: int
    patients: int
    patient_spread: float = 1.0


NULL_CASES = (
    NullCase("20 and 20", "weight", 20, 20),
    NullCase("40 and 10", "weight", 40, 10),
    NullCase("27 and 6", "count", 27, 6),
    NullCase("20 and 20, one group with 1.5 times the SD", "weight", 20, 20, 1.5),
    NullCase("40 and 10, the 10 with 1.5 times the SD", "weight", 40, 10, 1.5),
    NullCase("40 and 10, the 10 with 0.7 times the SD", "weight", 40, 10, 0.7),
    NullCase("40 and 10", "FA", 40, 10),
)


def null_study(case, rng, permutations=199):
    """The share of edges with p < 0.05, whether each corrected test finds any, and the warning."""
    group = np.repeat([0.0, 1.0], [case.controls, case.patients])
    matrices = draw_connectomes(rng, np.where(group, case.patient_spread, 1))
    is_common = np.mean(matrices["count"] > 0, axis=0) > 0.5
    values = matrices[case.matrix][:, is_common]
    others = np.column_stack([np.ones(len(group)), rng.normal(40, 8, len(group))])
    design = Design(group, others, np.arange(len(group)))
    p = fit_tests(values, design).p
    network = network_test(values, design, ENDS[:, is_common], 3.1, permutations)
    return [
        np.mean(p < 0.05),
        np.nanmin(false_discovery_rates(p)) < 0.05,
        np.nanmin(false_discovery_rates(network.tail.calibrated(p))) < 0.05,
        network.p.min(initial=1) <= 0.05,
        any(EdgeSkewRecord("", *network.skew).findings()),
    ]


def edge_error_rates(studies=300):
    rows = []
    for case in NULL_CASES:
        rng = np.random.default_rng(0)
        rates = np.mean([null_study(case, rng) for _ in range(studies)], axis=0)
        rows.append([case.title, case.matrix, *(f"{rate:.1%}" for rate in rates)])
    columns = ["Edges at p < 0.05", "Any q < 0.05, uncalibrated", "Any q < 0.05", "Any component"]
    return table(["Controls and patients", "Matrix", *columns, "Warned"], rows)


CASES = [edge_error_rates]
