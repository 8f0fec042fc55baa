"""The node that fits any one estimator."""

from nipype.interfaces.base import traits

from smsi_bidsapp.interfaces.base import SeriesInputs, Step
from smsi_bidsapp.io.maps import write_maps
from smsi_bidsapp.models import estimator_named
from smsi_bidsapp.reports.fits import fit_section
from smsi_bidsapp.reports.sections import Section
from smsi_bidsapp.reports.slices import Slices


class _FitInputs(SeriesInputs):
    model = traits.Str(mandatory=True)
    options = traits.Dict(mandatory=True)


class FitEstimator(Step):
    input_spec = _FitInputs

    def work(self) -> Section:
        series = self.series()
        estimator = estimator_named(self.inputs.model)(series.acquisition, **self.inputs.options)
        mask = series.mask()
        fit = estimator.fit(
            series.data(),
            mask,
            series.map("sigma"),
            magnitude=series.magnitude,
            threads=self.inputs.threads,
        )
        write_maps(fit, self.delivered, series.source, series.grid, series.derived_from)
        return fit_section(fit, mask, Slices(mask, series.grid))
