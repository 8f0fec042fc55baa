"""Fit estimators to one image, without BIDS or Nipype.

The data is fitted as it is, unless --debias is given. A JSON file beside the image may give the
pulse timings, and an EchoTime for each volume.
"""

import argparse
import math

import numpy as np

from smsi_bidsapp.analysis.bootstrap import bootstrap
from smsi_bidsapp.analysis.tissue import white_matter_mask
from smsi_bidsapp.cli.console import absolute, add_b0_threshold, add_processors, add_set_option, log
from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.errors import UsageError
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.maps import write_bootstrap
from smsi_bidsapp.io.formats.atomic import require_writable
from smsi_bidsapp.io.formats.grids import Grid
from smsi_bidsapp.io.formats.images import read_on_grid
from smsi_bidsapp.io.single_image import SingleImage
from smsi_bidsapp.models import BUILT_IN
from smsi_bidsapp.pipeline.recipe import Recipe
from smsi_bidsapp.pipeline.resources import available_processors
from smsi_bidsapp.preprocess import debias_moments, debias_transform, floor_sigma, mppca
from smsi_bidsapp.qc.echoes import echo_sentences
from smsi_bidsapp.qc.single_fit import fit_warnings
from smsi_bidsapp.reports.bars import following
from smsi_bidsapp.steps.noise import COILS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("dwi", type=absolute, help="a 4D NIfTI image")
    models = f"{', '.join(BUILT_IN)}, or a plug-in's name"
    add("--model", required=True, nargs="+", action="extend", help=models)
    add("-o", "--output", required=True, type=absolute, metavar="DIR", help="folder for the maps")
    for name in ("bval", "bvec", "bshape"):
        add(f"--{name}", type=absolute, metavar="FILE", help=f"default: .{name} beside the image")
    add("--mask", type=absolute, metavar="FILE", help="default: every voxel that has signal")
    add(
        "--sigma", metavar="VALUE|FILE", help="the noise, in the image's units (default: estimated)"
    )
    add(
        "--debias", choices=["auto", "transform", "paper", "moments", "none"], default="none",
        help="remove Rician bias first: transform (or auto) for noisy data, moments for denoised "
        "data, with --sigma as it was before denoising",
    )  # fmt: skip
    add("--coils", default=1, metavar="N", help=f"{COILS.description}; for --debias")
    add("--bootstrap", type=int, default=0, metavar="N", help="also give median and IQR maps")
    add_set_option(parser)
    add_b0_threshold(parser)
    add_processors(parser)


def run(arguments: argparse.Namespace) -> int:
    recipe = Recipe("fit").with_models(arguments.model).with_assignments(arguments.set)
    recipe = recipe.with_bootstrap(arguments.bootstrap)
    coils = COILS.parse(arguments.coils)
    if coils > 1 and arguments.debias == "none":
        raise UsageError("--coils needs --debias; the estimators know only Rician noise.")
    threads = arguments.nprocs or available_processors()
    scan = SingleImage(
        arguments.dwi,
        bval=arguments.bval,
        bvec=arguments.bvec,
        bshape=arguments.bshape,
        mask=arguments.mask,
        b0_threshold=arguments.b0_threshold,
    )
    acquisition, mask = scan.acquisition, scan.mask
    estimators = [scan.estimator(m, recipe.options.get(m, {})) for m in recipe.models or ()]
    sigma = _sigma(arguments.sigma, scan.grid)
    require_writable(arguments.output)
    for line in (f"{arguments.dwi.name}: {acquisition}", *scan.gradients.remarks):
        log.info("%s", line)
    for line in scan.warnings:
        log.warning("%s", line)

    data, magnitude = scan.read(), None
    if arguments.debias != "none":
        with following("Rician bias"):
            sigma = _debias(data, acquisition, mask, sigma, arguments.debias, coils, threads)
        magnitude = False
    white = white_matter_mask(data, acquisition, mask, threads)
    for estimator in estimators:
        with following(estimator.title):
            fit = estimator.fit(data, mask, sigma, magnitude=magnitude, threads=threads)
        maps = scan.write_maps(fit, arguments.output)
        if recipe.bootstrap:
            details = {"Sources": [arguments.dwi.as_uri()], "Bootstrap": {"Seed": 0}}
            with following(f"{estimator.title}, bootstrap"):
                result = bootstrap(fit, recipe.bootstrap)
            write_bootstrap(result, fit, arguments.output, scan.source, scan.grid, details)
        counts = ", ".join(f"{n:,} {name.replace('_', ' ')}" for name, n in fit.counts.items() if n)
        summary = f"{estimator.title}: {len(maps)} maps in {arguments.output} ({counts})."
        log.info("%s", " ".join([summary, *echo_sentences([estimator]), *estimator.notes]))
        log.info("%s: %s", estimator.title, estimator.caveat)
        for warning in fit_warnings(fit, white):
            log.warning("%s", warning)
    return 0


def _sigma(text: str | None, grid: Grid) -> Array | None:
    if text is None:
        return None
    try:
        value = float(text)
    except ValueError:
        return read_on_grid(absolute(text), grid)[0]
    if not 0 <= value < math.inf:
        raise UsageError(f"--sigma must be a noise level or a map of it, not {text}.")
    return np.array(value)


def _debias(
    data: Array,
    acquisition: Acquisition,
    mask: Array | None,
    sigma: Array | None,
    method: str,
    coils: int,
    threads: int,
) -> Array | None:
    """Correct `data` in place, and return the noise that is then in it, if that is known."""
    if sigma is None:
        denoised = mppca(data, mask, threads=threads)
        sigma = floor_sigma(denoised.data, denoised.sigma, coils=coils)
    if method == "moments":
        debias_moments(data, sigma, coils=coils, threads=threads, overwrite=True)
        return None
    debias_transform(
        data,
        acquisition,
        sigma,
        coils=coils,
        paper=method == "paper",
        threads=threads,
        overwrite=True,
    )
    return sigma
