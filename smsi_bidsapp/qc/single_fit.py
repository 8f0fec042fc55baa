"""The warnings about one fit outside the BIDS-App, for `smsi fit` and `FitModel`."""

from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models import Fit
from smsi_bidsapp.qc.ambiguity import AmbiguityRecord
from smsi_bidsapp.qc.echoes import echo_caution
from smsi_bidsapp.qc.fits import FitRecord
from smsi_bidsapp.qc.judgement import Observation, judge


def fit_warnings(fit: Fit, white: Array) -> list[str]:
    """All that the app would find about this fit, its limits included.

    `white` is the mask of white matter, in the shape of the maps.
    """
    records = FitRecord.of(fit, white), *AmbiguityRecord.all_of(fit, white)
    findings = judge(map(Observation, records)).findings
    cautions = [*fit.estimator.cautions, echo_caution([fit.estimator])]
    return [*filter(None, cautions), *(finding.text for finding in findings)]
