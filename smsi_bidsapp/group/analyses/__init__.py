"""The group analyses, in the order of their sections in the report.

Adding one means adding its module and one line to `ANALYSES`.
"""

from smsi_bidsapp.group.analyses.comparison import Comparison
from smsi_bidsapp.group.analyses.edges import Edges
from smsi_bidsapp.group.analyses.formula import Formula
from smsi_bidsapp.group.analyses.growth import GrowthCurves
from smsi_bidsapp.group.analyses.harmonization import Harmonization
from smsi_bidsapp.group.analyses.joined import JoinedTable, RegionMeans
from smsi_bidsapp.group.analyses.lesions import Lesions
from smsi_bidsapp.group.analyses.normative import Deviations
from smsi_bidsapp.group.analyses.processing import Processing
from smsi_bidsapp.group.analyses.profiles import Profiles
from smsi_bidsapp.group.analyses.quality import Quality, Review
from smsi_bidsapp.group.analyses.regression import Regression
from smsi_bidsapp.group.analyses.reliability import Reliability
from smsi_bidsapp.group.analyses.skeleton import SkeletonProjection
from smsi_bidsapp.group.analyses.study_template import StudyTemplate
from smsi_bidsapp.group.analyses.table_reading import TableReading
from smsi_bidsapp.group.analyses.voxelwise import Voxelwise
from smsi_bidsapp.group.base import Analysis

ANALYSES: tuple[type[Analysis], ...] = (
    TableReading,
    JoinedTable,
    RegionMeans,
    Harmonization,
    Comparison,
    Regression,
    Formula,
    Deviations,
    StudyTemplate,
    SkeletonProjection,
    Voxelwise,
    GrowthCurves,
    Reliability,
    Lesions,
    Profiles,
    Edges,
    Review,
    Quality,
    Processing,
)
