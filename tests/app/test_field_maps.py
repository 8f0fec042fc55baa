"""Field maps that wrap, that are offset by half a turn, or whose scale the sidecars misstate."""

import shutil
from dataclasses import replace
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest

from benchmarks.distorted_head import ECHO_GAP, DistortedHead, encoded
from benchmarks.studies import report_warnings, result, run_participants, write_image
from benchmarks.validation.distortion import MOVEMENT, ONLY_GEOMETRY, RealPair
from smsi_bidsapp import Acquisition
from smsi_bidsapp.io.formats.images import Image
from smsi_bidsapp.io.formats.names import read_metadata
from smsi_bidsapp.io.inputs.measured_maps import MeasuredMap
from smsi_bidsapp.io.inputs.phase_encoding import PhaseEncoding
from smsi_bidsapp.preprocess.susceptibility.unwrapping import unwrapped_map
from smsi_bidsapp.qc.distortion import MisscaledField
from smsi_bidsapp.steps.fields import Fields, WrongScaleError

HEAD = DistortedHead.of()
REAL_READOUT, REAL_PERIOD = 0.0475693, 1 / 0.00246
REAL_ECHOES = {"EchoTime1": 0.01, "EchoTime2": 0.01246}


def wrapped(hz, period):
    return (hz + period / 2) % period - period / 2


def estimate(root, suffix, b0, mask, affine, sign=-1, readout=0.05):
    """The shift of a still scan with this b0 image, from the field map that lies under `root`."""
    grid = Image(write_image(root, "dwi/sub-01_sbref", b0, affine).with_suffix(".nii")).grid
    series = SimpleNamespace(
        grid=grid,
        acquisition=Acquisition([0], [[0, 0, 0]]),
        data=lambda: b0[..., None].astype("f4"),
        mask=lambda: mask,
        motion=lambda: np.eye(4)[None],
    )
    path = root / f"sub-01/fmap/sub-01_{suffix}.nii"
    source = MeasuredMap.at(path, read_metadata(path, root), root)
    return Fields(series, PhaseEncoding.of(encoded(sign, readout), {}, grid)).from_map(source)


@pytest.mark.parametrize("stated_period", [None, 120, 400])
@pytest.mark.parametrize("slices", [slice(None), slice(10, 11)])
def test_a_map_in_hz_is_unwrapped_whatever_its_sidecar_says(rng, stated_period, slices):
    hz, mask = (HEAD.hz + rng.normal(0, 2, HEAD.hz.shape))[..., slices], HEAD.mask[..., slices]
    found = unwrapped_map(wrapped(hz, 120), mask, stated_period)
    assert found.hz[found.region] == pytest.approx(hz[found.region], abs=1)
    assert found.region.sum() > 0.95 * mask.sum()


@pytest.mark.parametrize("stated_period", [None, 120])
def test_a_map_that_does_not_wrap_is_left_alone(rng, stated_period):
    noise = rng.normal(0, 1, HEAD.hz.shape)
    maps = {
        "smooth": HEAD.hz,
        "noisy": HEAD.hz + 30 * noise,
        "only noise": noise,
        "uniform noise": rng.uniform(-20, 20, noise.shape),
        "spikes": HEAD.hz + 900 * (noise > 3),
        "a step": HEAD.hz + 200 * (np.indices(noise.shape)[0] > 28),
        "constant": 5 + 0 * noise,
    }
    for title, hz in maps.items():
        assert unwrapped_map(hz, HEAD.mask, stated_period) is None, title


@pytest.mark.parametrize(("largest", "snr"), [(0.05, 30), (0.5, 10), (2, 30), (8, 8)])
def test_a_correct_map_is_applied_however_weak_its_field(tmp_path, largest, snr):
    head = replace(HEAD, shift=HEAD.shift * largest / 5, sigma=1000 / snr)
    head.write_map(tmp_path, "sub-01", "fieldmap", MOVEMENT)
    found = estimate(tmp_path, "fieldmap", head.acquired(-1, 0, 0), head.mask, head.affine)
    assert np.abs(found.shift + head.shift)[head.mask].mean() < 0.2
    assert not found.evidence.repairs.wrapped_share


@pytest.mark.parametrize("has_magnitude", [True, False])
def test_two_phases_that_differ_by_half_a_turn_are_centred(tmp_path, has_magnitude):
    magnitude = HEAD.write_map(tmp_path, "sub-01", "phase1").with_suffix(".nii")
    second = nib.load(magnitude.with_name("sub-01_phase2.nii"), mmap=False)
    offset, echo = second.get_fdata() + np.pi, 0.005 + ECHO_GAP
    write_image(tmp_path, "fmap/sub-01_phase2", offset, second.affine, EchoTime=echo)
    if not has_magnitude:
        magnitude.unlink()
    found = estimate(tmp_path, "phase1", HEAD.acquired(-1, 0, 0), HEAD.mask, HEAD.affine)
    assert np.abs(found.shift + HEAD.shift)[HEAD.mask].mean() < 0.2


def test_a_scanner_that_really_was_off_resonance_is_not_centred(tmp_path):
    head = replace(HEAD, shift=HEAD.shift + 0.05 * 0.35 / ECHO_GAP)
    head.write_map(tmp_path, "sub-01", "phasediff")
    b0 = head.acquired(-1, 0, 0, readout=0.02)
    found = estimate(tmp_path, "phasediff", b0, head.mask, head.affine, readout=0.02)
    assert np.abs(found.shift + 0.02 * head.hz)[head.mask].mean() < 0.2


@pytest.mark.parametrize(
    ("scale", "cause"),
    [
        (1 / 3, "too long"),
        (2, "too short"),
        (1 / (2 * np.pi), "Units"),
        (2 * np.pi, "Units"),
        (-1, "opposite sign"),
        (-0.5, "too long"),
    ],
)
def test_the_scale_that_fits_is_found_and_its_cause_named(tmp_path, scale, cause):
    HEAD.write_map(tmp_path, "sub-01", "phasediff", MOVEMENT)
    scan = HEAD.acquired(-1, 0, 0), HEAD.mask, HEAD.affine
    with pytest.raises(WrongScaleError) as error:
        estimate(tmp_path, "phasediff", *scan, -np.sign(scale), 0.05 / abs(scale))
    assert error.value.fit.scale == pytest.approx(scale, rel=0.25)
    (finding,) = MisscaledField("a map", error.value.fit.scale, 1, 1.2, 0.05, False).findings()
    assert cause in finding.advice


def test_the_command_repairs_a_map_or_says_why_it_is_not_applied(tmp_path):
    bids, output = tmp_path / "bids", tmp_path / "out"
    HEAD.write_scan(bids, "sub-wraps", -1, TotalReadoutTime=None, EstimatedTotalReadoutTime=0.05)
    about = {"Units": "rad/s", "IntendedFor": "dwi/sub-wraps_dwi.nii"}
    stored = 2 * np.pi * ((HEAD.hz + 60) % 120)
    write_image(bids, "fmap/sub-wraps_fieldmap", stored, HEAD.affine, **about)
    write_image(bids, "fmap/sub-wraps_magnitude", np.sqrt(HEAD.clean[..., 0]), HEAD.affine)
    HEAD.write_scan(bids, "sub-pair", -1, TotalReadoutTime=0.1, B0FieldSource="a")
    for name, sign in (("AP", -1), ("PA", 1)):
        HEAD.write_epi(bids, f"sub-pair_dir-{name}", sign, EchoTime=0.04, B0FieldIdentifier="a")
    run_participants(bids, output, *ONLY_GEOMETRY, "--motion", "none", "--use-estimated-readout")
    assert HEAD.error(result(output, "wraps", "desc-preproc_fieldmap")) < 0.2
    page = (output / "sub-wraps.html").read_text()
    assert "was unwrapped" in page and "period of 120 Hz" in page and "was centred" in page
    assert "not applied" not in report_warnings(output, "wraps")
    assert "100 ms is probably too long" in report_warnings(output, "pair")
    assert not list(output.glob("sub-pair/dwi/*fieldmap*"))


@pytest.fixture(scope="module")
def real_pair(real_data):
    return RealPair()


@pytest.fixture
def from_real_map(real_data, real_pair, tmp_path):
    """Estimates the AP scan's shift from its session's phase difference, encoded by `encode`."""
    folder = real_data / "axial_anatomy/fmap"
    phase, magnitude = (
        nib.load(folder / f"sub-axial_{name}.nii.gz") for name in ("phasediff", "magnitude1")
    )

    def run(suffix="phasediff", encode=None, readout=REAL_READOUT, **metadata):
        values = encode(phase.get_fdata() * np.pi / 4096) if encode else phase.get_fdata()
        write_image(tmp_path, f"fmap/sub-01_{suffix}", values, phase.affine, **metadata)
        write_image(tmp_path, "fmap/sub-01_magnitude1", magnitude.get_fdata(), phase.affine)
        scan = real_pair.ap[..., 0], real_pair.mask, real_pair.affine
        return estimate(tmp_path, suffix, *scan, readout=readout)

    return run


def test_a_real_phase_difference_agrees_with_the_reverse_pair(real_data, real_pair, tmp_path):
    bids, output = tmp_path / "bids", tmp_path / "out"
    without_pa = shutil.ignore_patterns("*dir-PA*")
    shutil.copytree(real_data / "wholebrain/sub-axial", bids / "sub-axial", ignore=without_pa)
    shutil.copytree(real_data / "axial_anatomy/fmap", bids / "sub-axial/fmap")
    shutil.copy(real_data / "wholebrain/dataset_description.json", bids)
    run_participants(bids, output, *ONLY_GEOMETRY, "--motion", "none", "--atlases", "none")
    hz, mask = result(output, "axial_dir-AP", "desc-preproc_fieldmap"), real_pair.mask
    from_pair = -real_pair.field(slice(1, None)) / REAL_READOUT
    assert np.corrcoef(hz[mask], from_pair[mask])[0, 1] > 0.93
    warnings = report_warnings(output, "axial_dir-AP")
    assert "field map" not in warnings and "not applied" not in warnings
    assert "was centred" not in (output / "sub-axial.html").read_text()


def test_a_real_phase_difference_gives_one_field_in_every_encoding(real_pair, from_real_map):
    def in_hz(phase):
        return phase * REAL_PERIOD / (2 * np.pi)

    encodings = {
        "radians, zero at π": ("phasediff", lambda x: x + np.pi, REAL_ECHOES),
        "integers from 0": ("phasediff", lambda x: np.floor(x * 2048 / np.pi) % 4096, REAL_ECHOES),
        "Hz": ("fieldmap", in_hz, {"Units": "Hz"} | REAL_ECHOES),
        "Hz from 0": ("fieldmap", lambda x: in_hz(x) % REAL_PERIOD, {"Units": "Hz"}),
    }
    expected = from_real_map(**REAL_ECHOES).shift
    for title, (suffix, encode, metadata) in encodings.items():
        found = from_real_map(suffix, encode, **metadata)
        errors = np.abs(found.shift - expected)[real_pair.mask]
        assert np.percentile(errors, 99.9) < 0.3, title


def test_a_real_map_shows_a_doubled_readout_time(from_real_map):
    with pytest.raises(WrongScaleError) as error:
        from_real_map(readout=2 * REAL_READOUT, **REAL_ECHOES)
    assert error.value.fit.scale == pytest.approx(0.5, rel=0.2)
