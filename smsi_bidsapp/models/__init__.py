"""The estimators, and what another package needs to add one (docs/adding-an-estimator.md)."""

from smsi_bidsapp.core.errors import UsageError
from smsi_bidsapp.core.options import Option
from smsi_bidsapp.models.base import Estimator, Fit, Solver, relative_error
from smsi_bidsapp.models.declaration import NRMSE, Compartment, Parameter
from smsi_bidsapp.models.diamond.estimator import DIAMOND
from smsi_bidsapp.models.dki import DKI
from smsi_bidsapp.models.dti import DTI
from smsi_bidsapp.models.fwdti import FreeWaterDTI
from smsi_bidsapp.models.mapmri import MAPMRI
from smsi_bidsapp.models.msmt.estimator import MSMT
from smsi_bidsapp.models.noddi.estimator import NODDI
from smsi_bidsapp.models.qti import QTI
from smsi_bidsapp.models.registry import Registry, plain_name
from smsi_bidsapp.models.rotinv.estimator import RotInv
from smsi_bidsapp.models.sandi import SANDI
from smsi_bidsapp.models.smi.estimator import SMI
from smsi_bidsapp.models.smsi.estimator import SMSI
from smsi_bidsapp.models.smt import MCSMT, SMT
from smsi_bidsapp.models.watson_wmti import WatsonWMTI
from smsi_bidsapp.models.wmti import WMTI

_REGISTERED: tuple[type[Estimator], ...] = (
    DTI,
    DKI,
    SMSI,
    SMT,
    MCSMT,
    NODDI,
    SMI,
    WMTI,
    WatsonWMTI,
    RotInv,
    DIAMOND,
    FreeWaterDTI,
    QTI,
    SANDI,
    MAPMRI,
    MSMT,
)
# For whatever must not depend on the installed plug-ins, such as generated files. Not public.
BUILT_IN = {estimator.name: estimator for estimator in _REGISTERED}
# The built-in estimators and then the plug-ins, by name.
ESTIMATORS = Registry(BUILT_IN)


def estimator_named(name: str) -> type[Estimator]:
    """The estimator that the command line calls `name`.

    Parameters
    ----------
    name : str
        A key of `ESTIMATORS`; case and hyphens do not matter.

    Returns
    -------
    type
        The class. Raises UsageError if there is none, or if it is a plug-in that cannot be used.
    """
    key = plain_name(name)
    if key in ESTIMATORS:
        return ESTIMATORS[key]
    if key in ESTIMATORS.refusals:
        raise UsageError(f"the plug-in estimator {ESTIMATORS.refusals[key]}")
    raise UsageError(f"there is no estimator {name!r}. Choose from: {', '.join(ESTIMATORS)}.")


__all__ = [
    "DIAMOND",
    "DKI",
    "DTI",
    "ESTIMATORS",
    "MAPMRI",
    "MCSMT",
    "MSMT",
    "NODDI",
    "NRMSE",
    "QTI",
    "SANDI",
    "SMI",
    "SMSI",
    "SMT",
    "WMTI",
    "Compartment",
    "Estimator",
    "Fit",
    "FreeWaterDTI",
    "Option",
    "Parameter",
    "RotInv",
    "Solver",
    "WatsonWMTI",
    "estimator_named",
    "relative_error",
]
