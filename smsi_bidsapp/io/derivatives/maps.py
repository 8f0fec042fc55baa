"""Maps with their sidecars."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from smsi_bidsapp._version import __version__
from smsi_bidsapp.analysis.bootstrap import Bootstrap
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.formats.atomic import write_json, write_text
from smsi_bidsapp.io.formats.grids import Grid
from smsi_bidsapp.io.formats.images import save_image
from smsi_bidsapp.io.formats.names import map_name
from smsi_bidsapp.models import Fit
from smsi_bidsapp.models.declaration import Parameter


def write_image(stem: Path, data: Array, grid: Grid, sidecar: dict[str, Any]) -> Path:
    """`<stem>.nii.gz` and `<stem>.json`."""
    write_json(stem.with_name(f"{stem.name}.json"), sidecar)
    return save_image(stem.with_name(f"{stem.name}.nii.gz"), data, grid)


def describe_model(fit: Fit) -> dict[str, Any]:
    """Everything that a reader needs to repeat the fit."""
    estimator = fit.estimator
    return {
        "Name": estimator.name,
        "Description": estimator.title,
        "Options": fit.asked_options,
        "B0Threshold": estimator.acquisition.b0_threshold,
        "Shells": [
            {"BValue": round(shell.b, 1), "BDelta": round(shell.shape, 3), "Volumes": shell.count}
            for shell in (estimator.acquisition.b0, *estimator.shells)
        ],
        **fit.details,
    }


def orientation_encoding(kind: str, data: Array) -> dict[str, Any]:
    """What BEP016 asks of the sidecar of a 4D map, by the kind of its parameter."""
    if data.ndim < 4:
        return {}
    encoding: dict[str, Any] = {"Type": "scalar"}
    along_world = {"EncodingAxis": 3, "Reference": "xyz", "AntipodalSymmetry": True}
    if kind == "direction":
        encoding = {"Type": "unit3vector", **along_world}
    elif kind == "harmonics":
        degree = round((math.sqrt(1 + 8 * data.shape[3]) - 3) / 2)
        basis = {"SphericalHarmonicBasis": "MRtrix3", "SphericalHarmonicDegree": degree}
        encoding = {"Type": "sh", **along_world, **basis}
    return {"OrientationEncoding": encoding}


def map_sidecar(
    parameter: Parameter, model: dict[str, Any], sources: Sequence[str]
) -> dict[str, Any]:
    return {
        "Description": parameter.description,
        "Units": parameter.unit,
        "Sources": list(sources),
        "Model": model,
        "SoftwareVersion": __version__,
    }


def write_bootstrap(
    result: Bootstrap, fit: Fit, folder: Path, source: str, grid: Grid, details: dict[str, Any]
) -> dict[tuple[str, str], Path]:
    """Write the bootstrap's maps, and return their paths by parameter and statistic.

    `details` holds the sidecars' Sources, and what is to be said under Bootstrap.
    """
    paths = {}
    statistics = {
        "median": (result.median, "Median"),
        "iqr": (result.iqr, "Interquartile range"),
        "angulardeviation": (result.deviation, "Median angular deviation"),
    }
    about = {"Method": result.method, "Resamplings": result.count, **details["Bootstrap"]}
    for parameter in fit.estimator.parameters:
        for statistic, (maps, title) in statistics.items():
            if parameter.name in maps:
                sidecar = map_sidecar(parameter, describe_model(fit), details["Sources"])
                sidecar["Description"] = f"{title} over the bootstrap of: {parameter.description}"
                sidecar["Units"] = "degree" if maps is result.deviation else parameter.unit
                kind = parameter.kind if maps is result.median else "scalar"
                sidecar |= orientation_encoding(kind, maps[parameter.name])
                stem = folder / map_name(source, fit.estimator.name, parameter.name, statistic)
                paths[parameter.name, statistic] = write_image(
                    stem, maps[parameter.name], grid, sidecar | {"Bootstrap": about}
                )
    return paths


def write_maps(
    fit: Fit, folder: Path, source: str, grid: Grid, sources: Sequence[str]
) -> dict[str, Path]:
    """Every map of a fit; returns the images by parameter."""
    model = describe_model(fit)
    for tissue, rows in model.get("Responses", {}).items():
        header = "# Shells: " + ",".join(f"{shell['BValue']:.0f}" for shell in model["Shells"])
        lines = [header, *(" ".join(map(repr, row)) for row in rows)]
        write_text(
            folder / f"{map_name(source, fit.estimator.name, tissue)}.txt", "\n".join(lines) + "\n"
        )
    paths = {}
    for parameter in fit.estimator.parameters:
        image, stem = fit[parameter.name], map_name(source, fit.estimator.name, parameter.name)
        about = map_sidecar(parameter, model, sources) | orientation_encoding(parameter.kind, image)
        if compartment := parameter.among(fit).compartment:
            about["NoMeaningWhere"] = compartment.absence
        paths[parameter.name] = write_image(folder / stem, image, grid, about)
    return paths
