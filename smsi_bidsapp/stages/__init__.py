"""What follows the fit, in the order of the report.

Adding a stage means adding its module and one line to `STAGES`.
"""

from smsi_bidsapp.stages.anatomical import AnatomicalRegistration
from smsi_bidsapp.stages.anatomical_maps import AnatomicalMaps
from smsi_bidsapp.stages.assessment import EstimatorComparison, ProtocolAssessment
from smsi_bidsapp.stages.base import Stage
from smsi_bidsapp.stages.connectomes import Connectomes
from smsi_bidsapp.stages.fibres import Deconvolution
from smsi_bidsapp.stages.lesion_mask import LesionMask
from smsi_bidsapp.stages.lesions import Lesions
from smsi_bidsapp.stages.regions import Regions
from smsi_bidsapp.stages.registration import Registration
from smsi_bidsapp.stages.template_maps import TemplateMaps
from smsi_bidsapp.stages.tractography import Tractography

STAGES: tuple[type[Stage], ...] = (
    ProtocolAssessment,
    EstimatorComparison,
    AnatomicalRegistration,
    LesionMask,
    Registration,
    Regions,
    Lesions,
    AnatomicalMaps,
    TemplateMaps,
    Deconvolution,
    Tractography,
    Connectomes,
)
STAGE_FLAGS = tuple(flag for stage in STAGES for flag in stage.flags)
STAGE_OPTIONS = {stage.name: stage.options for stage in STAGES if stage.options}
