"""SMSI at the group level: which maps lead, and when a finding in v_iso gets a warning."""

import numpy as np
import pytest

from benchmarks.cohorts import group_table, run_group, write_columns
from smsi_bidsapp.group.family import family_of, growth_family_of
from smsi_bidsapp.io.derivatives.cohort import Measure
from smsi_bidsapp.io.derivatives.output_dataset import STATS_COLUMNS
from smsi_bidsapp.qc.group.confounds import QualityConfound
from smsi_bidsapp.qc.group.isotropic import Effect, IsotropicChange, IsotropicFindings

REGIONS = ("White matter", "Grey matter", "CSF")
COUNT = 24
AGE = np.linspace(0, 24, COUNT)
MATURITY = 1 - np.exp(-AGE / 8)


def chosen(function, maps, asked=()):
    measures = [Measure("tissue", "smsi", p, "1", name, "") for p in maps for name in REGIONS]
    flags = function(measures, asked)
    return {f"{m.param} {m.name[0]}" for m, is_in in zip(measures, flags, strict=True) if is_in}


def test_the_fwe_maps_lead_in_grey_matter_and_for_growth():
    maps, always = ("vicfwe", "vfw", "vic", "viso"), {"vicfwe W", "vicfwe G", "vfw W", "vfw G"}
    assert chosen(family_of, maps) == always | {"vic W", "viso W"}
    assert chosen(growth_family_of, maps) == always
    assert chosen(growth_family_of, maps, ["smsi.viso"]) == {"viso W", "viso G", "viso C"}
    assert chosen(growth_family_of, ["vic"]) == {"vic W", "vic G"}


def snr(first, second, p=1e-4):
    return QualityConfound("snr_b0", "group", ("a", "b"), first, second, 25, p)


@pytest.mark.parametrize(
    ("title", "sticks", "quality", "causes"),
    [
        ("b − a", Effect(0.0, 0.9), snr(20, 30), ["SNR"]),
        ("b − a", Effect(0.0, 0.9), snr(30, 20), []),
        ("b − a", Effect(0.0, 0.9), snr(20, 30, p=0.3), []),
        ("b − a", Effect(0.2, 1e-4), snr(20, 30), ["SNR", "maturing fibres"]),
        ("age", Effect(0.2, 0.4), None, []),
        ("age", Effect(-0.2, 1e-4), None, []),
        ("age", Effect(0.01, 1e-9), None, []),
        ("age_months", None, None, ["maturing fibres"]),
        ("dosage", None, None, []),
    ],
)
def test_a_fall_in_viso_is_doubted_only_for_a_plausible_cause(title, sticks, quality, causes):
    record = IsotropicFindings(title, (IsotropicChange("Cortex", -0.1, sticks),), quality)
    assert [f.message.split("come from ")[1].split(":")[0] for f in record.findings()] == causes


def write_infants(folder, rng, snr_b0=30, **maps):
    """Each map is given as (subjects,) or as a number, and is the same in every region."""
    subjects = [f"sub-{index:02d}" for index in range(COUNT)]
    group = np.where(AGE > 12, "old", "young")
    write_columns(folder / "bids/participants.tsv", participant_id=subjects, age=AGE, group=group)
    for index, subject in enumerate(subjects):
        stem = folder / f"out/{subject}/dwi/{subject}"
        cells = [
            (
                "smsi",
                name,
                i,
                region,
                9,
                9,
                rng.normal(values, 0.01, COUNT)[index],
                0,
                0,
                "unitless",
            )
            for name, values in maps.items()
            for i, region in enumerate(REGIONS, 1)
        ]
        columns = dict(zip(STATS_COLUMNS, zip(*cells, strict=True), strict=True))
        write_columns(stem.with_name(f"{subject}_atlas-tissue_stats.tsv"), **columns)
        write_columns(
            stem.with_name(f"{subject}_qc.tsv"), snr_b0=[rng.normal(snr_b0, 1, COUNT)[index]]
        )


def report(folder, *flags):
    assert run_group(folder, *flags) == 0
    return (folder / "out/group.html").read_text()


@pytest.mark.parametrize(
    "flags",
    [
        ("--growth", "age"),
        ("--regress", "age"),
        ("--formula", "age"),
        ("--formula", "spline(age, 3)"),
    ],
)
def test_viso_that_falls_as_fibres_mature_is_warned_of(tmp_path, rng, flags):
    write_infants(tmp_path, rng, viso=0.12 - 0.09 * MATURITY, vicfwe=0.15 + 0.4 * MATURITY)
    page = report(tmp_path, *flags)
    assert "(age; White matter, Grey matter) could come from maturing fibres" in page
    assert "vicfwe, ufafwe and umdfwe" in page and "come from SNR" not in page


def test_viso_that_follows_the_snr_is_warned_of_until_the_model_has_it(tmp_path, rng):
    write_infants(tmp_path, rng, 15 + 15 * (AGE > 12), viso=0.6 - 0.2 * (AGE > 12), vicfwe=0.3)
    page = report(tmp_path, "--compare", "group")
    assert "could come from SNR" in page and "maturing" not in page
    assert "could come from" not in report(tmp_path, "--compare", "group", "--covariates", "snr_b0")
    assert "could come from" not in report(tmp_path, "--compare", "group", "--measures", "*fwe")


def test_without_a_finding_in_viso_there_is_no_warning(tmp_path, rng):
    write_infants(tmp_path, rng, 15 + AGE, viso=0.1, vicfwe=0.15 + 0.4 * MATURITY)
    assert "could come from" not in report(tmp_path, "--growth", "age", "--compare", "group")
    table = group_table(tmp_path, "growth_compare")
    assert set(np.array(table.texts("param"))[np.isfinite(table.numbers("q"))]) == {"vicfwe"}
