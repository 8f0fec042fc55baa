"""The estimators. Adding one means adding its module and one line to `ESTIMATORS`."""

from smsi_bidsapp.core.errors import UsageError
from smsi_bidsapp.models.base import Estimator, Fit
from smsi_bidsapp.models.dti import DTI
from smsi_bidsapp.models.smsi.estimator import SMSI

_REGISTERED: tuple[type[Estimator], ...] = (
    DTI,
    SMSI,
)
ESTIMATORS = {estimator.name: estimator for estimator in _REGISTERED}


def estimator_named(name: str) -> type[Estimator]:
    """The estimator that the command line calls `name`."""
    try:
        return ESTIMATORS[name.lower().replace("-", "")]
    except KeyError:
        raise UsageError(
            f"there is no estimator {name!r}. Choose from: {', '.join(ESTIMATORS)}."
        ) from None


__all__ = ["DTI", "ESTIMATORS", "SMSI", "Estimator", "Fit", "estimator_named"]
