"""Voxels in which a map has no meaning, and fit errors that say nothing."""

import numpy as np
import pytest

from benchmarks.validation.signal_models import axes
from smsi_bidsapp import UsageError
from smsi_bidsapp.analysis.tracts.along import Sampler
from smsi_bidsapp.analysis.tracts.streamlines import Streamlines
from smsi_bidsapp.io.formats.grids import Grid
from smsi_bidsapp.io.formats.images import save_image
from smsi_bidsapp.models import DKI, DTI, ESTIMATORS, MCSMT, NODDI, SMT, WMTI, FreeWaterDTI
from smsi_bidsapp.models.plugin_checks import check_declaration
from smsi_bidsapp.simulate import add_noise, fibre_signal, isotropic_signal, protocol
from smsi_bidsapp.stages.fitted import FittedScan, ModelMaps
from smsi_bidsapp.stages.tract_values import sample_maps


def white_matter(table, directions, kappa=8):
    sticks = fibre_signal(table, directions, 2.2, 0, kappa)
    return (sticks + fibre_signal(table, directions, 1.6, 0.6, kappa)) / 2


@pytest.mark.parametrize("snr", [15, 40])
@pytest.mark.parametrize(("estimator", "name"), [(NODDI, "icvf"), (FreeWaterDTI, "fa")])
def test_fluid_is_left_out_and_wet_or_isotropic_tissue_is_not(estimator, name, snr, rng):
    table, directions = protocol("clinical"), axes(100, rng)
    water = np.tile(isotropic_signal(table, 3), (100, 1))
    oedema = 0.35 * white_matter(table, directions) + 0.65 * water
    neonatal, tumour = (fibre_signal(table, directions, *d, 4) for d in ((2.2, 1.5), (1.1, 1.1)))
    signals = add_noise(np.stack([water, oedema, neonatal, tumour]), 1 / snr, rng)
    fit = estimator(table).fit(signals, sigma=1 / snr)
    (parameter,) = (p for p in estimator.declared_parameters if p.name == name)
    left_out = np.isnan(parameter.meaningful(fit[name], fit.__getitem__)).mean(axis=1)
    assert left_out[0] > 0.95 and left_out[1:].max() < 0.03


@pytest.mark.parametrize("estimator", ESTIMATORS.values())
def test_a_share_map_exists_and_loses_no_voxel(estimator):
    declared = {parameter.name: parameter for parameter in estimator.declared_parameters}
    shares = {p.compartment.share_map for p in declared.values() if p.compartment}
    assert all(declared[name].compartment is None for name in shares)


def test_a_plugin_must_give_the_share_map_that_it_names():
    class Forgetful(NODDI):
        declared_parameters = NODDI.declared_parameters[:1]

    with pytest.raises(UsageError, match="compartment of its map icvf"):
        check_declaration("noddi", Forgetful)


@pytest.mark.parametrize("has_water_map", [True, False])
def test_a_profile_takes_nothing_from_fluid(has_water_map, tmp_path):
    grid, fluid = Grid((20, 5, 5), np.eye(4)), np.zeros((20, 5, 5), bool)
    fluid[10:13] = True
    images = {"icvf": np.where(fluid, 1, 0.5)} | ({"isovf": 0.9 * fluid} if has_water_map else {})
    paths = {name: save_image(tmp_path / f"{name}.nii", v, grid) for name, v in images.items()}
    scan, mask = FittedScan(None, {"noddi": ModelMaps("noddi", {}, paths)}, {}), np.ones_like(fluid)
    lines = Streamlines.of([np.float32([[x, 2, 2] for x in (5, 9.5, 11)])])
    samplers = {"bundle": Sampler(lines, mask, np.eye(4))}
    values = sample_maps(scan, samplers, mask, ~mask, all_for_whole=False)["bundle"]["noddi_icvf"]
    expected = [0.5, 0.5, np.nan] if has_water_map else [0.5, 0.75, 1]
    assert values.values == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    ("estimator", "exact", "more"),
    [
        (SMT, {1000: 20, 2000: 20}, {3000: 20}),
        (MCSMT, {1000: 20, 2000: 20}, {3000: 20}),
        (DTI, {1000: 6}, {1000: 7}),
        (DKI, {1000: 6, 2000: 15}, {2000: 30}),
    ],
)
def test_a_fit_error_needs_more_measurements_than_unknowns(estimator, exact, more, rng):
    for shells, is_given in ((exact, False), (exact | more, True)):
        table = protocol({0: 2} | shells)
        fit = estimator(table).fit(add_noise(white_matter(table, axes(20, rng)), 0.02, rng))
        assert np.all(fit["nrmse"] > 1e-6 if is_given else np.isnan(fit["nrmse"]))
        assert ("NoFitError" in fit.details) != is_given


def test_the_p2_of_wmti_follows_noise_and_not_dispersion_as_its_caveat_says(rng):
    table = protocol("clinical")
    dispersed = white_matter(table, axes(100, rng), kappa=2)
    assert np.median(WMTI(table).fit(dispersed)["p2"]) > 0.95
    assert np.nanmedian(WMTI(table).fit(add_noise(dispersed, 1 / 40, rng))["p2"]) < 0.65
