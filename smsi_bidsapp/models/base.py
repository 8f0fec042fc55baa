"""The interface that every estimator shares."""

from abc import ABC
from collections.abc import Callable, Iterator, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from smsi_bidsapp.core.acquisition import Acquisition, Shell
from smsi_bidsapp.core.errors import DataError, SmsiError
from smsi_bidsapp.core.options import Option, resolve_options
from smsi_bidsapp.core.runtime.parallel import single_blas_thread, spans
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.declaration import Parameter
from smsi_bidsapp.models.echoes import choose_echoes
from smsi_bidsapp.models.help import help_text, signature_of
from smsi_bidsapp.models.voxels import CHUNK_SIZE, Chunk, Voxels
from smsi_bidsapp.simulate.white_matter import ExpectedTissue

# One row per voxel. Names that are not parameters are kept for `predict`, or, when they start
# with "flag_", counted for quality control.
Values = dict[str, Array]
# The methods that every estimator defines.
HOOKS = ("select_shells", "prepare", "predict")


@dataclass(frozen=True)
class Solver:
    """An estimator made ready for one data set. `Estimator.prepare` returns it.

    Parameters
    ----------
    fit_chunk : function
        Takes a chunk of voxels, and returns a dict that has an array (voxels, ...) for each
        declared parameter. `chunk.signal` (voxels, volumes) is the signal divided by its mean at
        b = 0, and `chunk.s0` (voxels,) is that mean. The function runs on several threads at once,
        and is first tried on one made-up voxel. Other arrays in the dict are kept for `predict`.
        Those named `flag_…` are boolean, and are counted for quality control.
    details : dict, optional
        What was chosen for this data set. It is written to the sidecars, so JSON must hold it.
    chunk_size : int
        The most voxels in one chunk.
    refine : function, optional
        `refine(chunk, values of the chunk, values of all voxels)` improves a fit by using the fits
        of its neighbours. It serves the built-in estimators, and may change.
    sweeps : int
        How many times `refine` passes over the image.
    warnings : list of str, optional
        Why the maps of this data set may mislead. The user sees each sentence as a warning.
    """

    fit_chunk: Callable[[Chunk], Values]
    details: dict[str, Any] = field(default_factory=dict)
    chunk_size: int = CHUNK_SIZE
    refine: Callable[[Chunk, Values, Values], Values] | None = None
    sweeps: int = 0
    warnings: list[str] = field(default_factory=list)


class Estimator(ABC):
    """`Estimator(acquisition, **options).fit(data)`.

    The constructor raises `DataError`, saying what is missing, if the acquisition cannot
    support the estimator.

    A subclass defines the methods `select_shells`, `prepare` and `predict`, and these attributes:

    name : str
        Lower-case letters and digits, for `--models` and file names.
    title : str
        The name in reports.
    needs : str
        The acquisition that it needs, in a few words.
    methods : str
        Sentences for the methods text, with citations written out.
    caveat : str
        What a reader of its maps must know.
    declared_parameters : tuple of Parameter
        Its maps.
    declared_options : tuple of Option, optional
        Its settings. Their checked values are in `self.options`.
    fits_echo_times : bool, optional
        Whether its model has T2 decay. If not, and the scan has several echo times,
        `self.acquisition` holds only the volumes of the one that suits the estimator. `fit` still
        takes the data of all volumes.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    needs: ClassVar[str]
    methods: ClassVar[str]
    caveat: ClassVar[str]
    declared_parameters: ClassVar[tuple[Parameter, ...]]
    declared_options: ClassVar[tuple[Option, ...]] = ()
    fits_echo_times: ClassVar[bool] = False
    in_default_recipe: ClassVar[bool] = True
    # For each Standard Model parameter that it estimates, the map that does so.
    standard_model: ClassVar[Mapping[str, str]] = {}
    # The same for the truths of white matter that is mixed with isotropic water.
    mixture_model: ClassVar[Mapping[str, str]] = {}
    free_water_map: ClassVar[str] = ""
    # Where its maps mean something, of white, grey and fluid. Group tests keep to these by default.
    tissues: ClassVar[tuple[str, ...]] = ("white", "grey")
    # CPU time, for planning: seconds to set up, then µs per voxel and µs per measurement.
    cost: ClassVar[tuple[float, float, float]] = (0.0, 10.0, 0.1)
    # The distribution and version that a plug-in came from. The registry sets it.
    _plugin_release: ClassVar[str] = ""

    def __init_subclass__(cls) -> None:
        """Find the hooks, and show the options and maps in `help()` and in the signature."""
        # Release 0.2 spelled the hooks with a leading underscore. The nearest definition counts.
        for hook in HOOKS:
            nearest = next(vars(c) for c in cls.__mro__ if {hook, f"_{hook}"} & vars(c).keys())
            if hook not in nearest:
                setattr(cls, hook, nearest[f"_{hook}"])
        if not all(hasattr(cls, name) for name in ("needs", "caveat", "declared_parameters")):
            return
        inherited: Any = cls.__init__

        def __init__(self: Estimator, acquisition: Acquisition, **options: Any) -> None:
            inherited(self, acquisition, **options)

        options, maps = cls.declared_options, cls.declared_parameters
        __init__.__signature__ = signature_of(options)  # type: ignore[attr-defined]
        __init__.__doc__ = "Raises DataError if the acquisition cannot support the estimator."
        cls.__init__ = __init__  # type: ignore[method-assign]
        cls.__doc__ = help_text(cls.__doc__ or "", cls.needs, cls.caveat, options, maps)

    def __init__(self, acquisition: Acquisition, **options: Any) -> None:
        if not isinstance(acquisition, Acquisition):
            raise TypeError("expected an Acquisition; for DIPY use Acquisition.from_dipy(gtab).")
        self.options = resolve_options(self.name, self.declared_options, options)
        # What the sidecars record. They differ from `options` only where the data decided some.
        self._asked_options = self.options
        self.echo_choice = choose_echoes(acquisition, self._shells_of, fits_t2=self.fits_echo_times)
        self.acquisition = self.echo_choice.acquisition
        try:
            self.shells = tuple(self.select_shells())
        except DataError as error:
            raise DataError(f"{self.title} {error} The scan has {acquisition}.") from None
        self._volumes = self.acquisition.volumes_of(self.shells)
        self._used = self.acquisition.subset(self._volumes)

    def _shells_of(self, acquisition: Acquisition) -> list[Shell]:
        """The shells that it would fit in another acquisition. A copy leaves `self` unchanged."""
        trial = copy(self)
        trial.acquisition, trial.options = acquisition, dict(self.options)
        return trial.select_shells()

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The maps that a fit gives with these options."""
        return self.declared_parameters

    @property
    def expected_tissue(self) -> ExpectedTissue:
        """What the options tell of the tissue, for simulations. Not public."""
        return ExpectedTissue()

    @property
    def notes(self) -> list[str]:
        """What a reader should know about how this acquisition is used."""
        left_out = [shell for shell in self.acquisition.shells if shell not in self.shells]
        if any(not shell.is_linear for shell in left_out):
            return [f"{self.title} needs linear encoding, so it used the linear volumes only."]
        return []

    @property
    def cautions(self) -> list[str]:
        """Why its maps of this acquisition may mislead. Users get these as warnings."""
        return []

    def fit(
        self,
        data: ArrayLike,
        mask: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        *,
        original_sigma: ArrayLike | None = None,
        magnitude: bool | None = None,
        threads: int = 1,
    ) -> "Fit":
        """Fit each voxel.

        Parameters
        ----------
        data : array (..., volumes)
            In any units. It is never changed.
        mask : boolean array (...), optional
            By default, every voxel that has signal.
        sigma : number or array (...), optional
            The noise now in the data, in its units. By default it is estimated.
        original_sigma : number or array (...), optional
            For denoised data, the noise before denoising, which still limits what can be known.
            Without it, SD maps are too narrow.
        magnitude : bool, optional
            Whether the data still has its Rician floor. By default that is told from the absence
            of negative values.
        threads : int
            Results do not depend on it.

        Returns
        -------
        Fit
            A mapping from parameter to map.
        """
        choice, gains, array = self.echo_choice, None, np.asarray(data)
        acquisition, volumes = choice.whole, choice.volumes[self._volumes]
        # Data of the wrong shape or type is passed on as it is, and `Voxels` refuses it.
        if choice.is_pooled and array.shape[-1:] == (len(acquisition),) and np.isrealobj(array):
            gains = choice.gains(array)
            array, acquisition, volumes = (
                choice.scaled(array, gains),
                self.acquisition,
                self._volumes,
            )
        with single_blas_thread():
            voxels = Voxels(
                array, acquisition, volumes,
                mask=mask, sigma=sigma, original_sigma=original_sigma,
                magnitude=magnitude, threads=threads,
            )  # fmt: skip
            estimator = self._suited_to(voxels)
            return Fit(estimator, voxels, estimator.prepare(voxels), gains)

    def _suited_to(self, voxels: Voxels) -> "Estimator":
        """This estimator, or one like it with the options that were left to the data decided."""
        return self

    def _on_all_volumes(self, predicted: Array) -> Array:
        """A prediction for the volumes that were fitted, with NaN for the others."""
        signal = np.full((len(predicted), len(self.acquisition)), np.nan)
        signal[:, self._volumes] = predicted
        return signal

    def select_shells(self) -> list[Shell]:
        """Choose the shells to fit. The b0 volumes are always added to them.

        Returns
        -------
        list
            Some of `self.acquisition.shells`. If they cannot support the estimator, raise
            DataError with a sentence that starts with "needs"; the title is put before it.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define select_shells.")

    def prepare(self, voxels: Voxels) -> Solver:
        """Do the work that is needed once for each data set, such as making a design matrix.

        Parameters
        ----------
        voxels : object
            `voxels.acquisition` describes the volumes that are fitted, in the order of the columns
            of `chunk.signal`. `voxels.noise(chunk)` gives σ/S0, as an array (voxels,).
            `voxels.is_magnitude` says whether the data has a Rician noise floor.

        Returns
        -------
        Solver
            It holds the function that fits a chunk of voxels.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define prepare.")

    def predict(self, values: Values) -> Array:
        """Compute the model's signal, for `Fit.predict` and the bootstrap.

        Parameters
        ----------
        values : dict of arrays (voxels, ...)
            What `fit_chunk` returned for some voxels.

        Returns
        -------
        array (voxels, volumes)
            The signal divided by its mean at b = 0, for every volume of `self.acquisition`. It is
            NaN for volumes that the model does not describe.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define predict.")


class Fit(Mapping[str, Array]):
    """Maps by name: float32, 0 outside the mask, NaN inside it where there is no estimate."""

    def __init__(
        self, estimator: Estimator, voxels: Voxels, solver: Solver, gains: Array | None = None
    ) -> None:
        self.estimator, self.voxels, self.details = estimator, voxels, dict(solver.details)
        if estimator._plugin_release:
            self.details["Plugin"] = estimator._plugin_release
        if times := estimator.echo_choice.times:
            self.details["EchoTimes"] = times
            self.details["EchoTimesPooled"] = estimator.echo_choice.is_pooled
        # The factors (voxels, echoes) by which pooled echo times were brought to one level.
        self._gains = None if gains is None else np.atleast_2d(gains)[voxels.positions]
        self.asked_options = estimator._asked_options
        self._solver, self.warnings = solver, solver.warnings
        self._names = [parameter.name for parameter in estimator.parameters]
        # A made-up voxel gives the outputs their shapes even when no real one is usable.
        probe = np.exp(-voxels.acquisition.bvals[None] / 1000)
        with np.errstate(all="ignore"):
            example = solver.fit_chunk(Chunk(np.zeros(1, int), probe, np.ones(1), np.full(1, 0.02)))
        self._shapes = {name: value.shape[1:] for name, value in example.items()} | {"b0_mean": ()}
        if missing := [name for name in self._names if name not in self._shapes]:
            raise SmsiError(
                f"{estimator.title} declares maps that its fit does not give: {', '.join(missing)}."
            )
        self._values = self._collect(solver.fit_chunk)
        for _ in range(solver.sweeps):
            self._values = self._collect(lambda chunk: self._refine(chunk, self.rows(chunk.rows)))

    def __getitem__(self, name: str) -> Array:
        if name not in self._names:
            raise KeyError(f"{name!r} is not one of {', '.join(self._names)}")
        return self.voxels.as_image(self._values[name])

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def extra(self, name: str) -> Array:
        """An intermediate result, for the reports. Not part of the public interface."""
        return self.voxels.as_image(self._values[name])

    @property
    def counts(self) -> dict[str, int]:
        """Voxels in the mask, voxels with unusable data, and voxels with each kind of trouble."""
        return self._counts(slice(None))

    def counts_within(self, region: Array) -> dict[str, int]:
        """The same for a part of the image. Not part of the public interface."""
        return self._counts(np.atleast_1d(region)[self.voxels.positions])

    def _counts(self, rows: Array | slice) -> dict[str, int]:
        b0_mean = self._values["b0_mean"][rows]
        return {
            "voxels": len(b0_mean),
            "unusable": int(np.isnan(b0_mean).sum()),
            **{
                name.removeprefix("flag_"): int(np.nansum(flags[rows], dtype=np.float64))
                for name, flags in self._values.items()
                if name.startswith("flag_")
            },
        }

    def predict(self) -> Array:
        """The fitted signal in the data's shape and units.

        Spherical-mean estimators predict each volume's shell mean. Volumes that the model does
        not describe are NaN.
        """
        b0_mean = self._values["b0_mean"]
        signal = np.empty((len(b0_mean), len(self.estimator.acquisition)), dtype=np.float32)
        with np.errstate(all="ignore"):
            for span in spans(len(b0_mean), CHUNK_SIZE):
                rows = {name: v[span].astype(np.float64) for name, v in self._values.items()}
                signal[span] = self.estimator.predict(rows) * b0_mean[span, None]
        return self.voxels.as_image(self.estimator.echo_choice.restored(signal, self._gains))

    def rows(self, rows: Array) -> Values:
        return {name: values[rows] for name, values in self._values.items()}

    def refit(self, chunk: Chunk) -> Values:
        """Fit other signals in the place of some voxels, with everything else held as it is."""
        values = self._solver.fit_chunk(replace(chunk, original=self.rows(chunk.rows)))
        for _ in range(min(self._solver.sweeps, 2)):
            values = self._refine(chunk, values)
        return values

    def _refine(self, chunk: Chunk, values: Values) -> Values:
        return self._solver.refine(chunk, values, self._values) if self._solver.refine else values

    def _collect(self, fit_chunk: Callable[[Chunk], Values]) -> Values:
        def run(chunk: Chunk) -> tuple[Array, Values]:
            with np.errstate(all="ignore"):
                return chunk.rows, {**fit_chunk(chunk), "b0_mean": chunk.s0}

        values = {
            name: np.full((len(self.voxels), *shape), np.nan, dtype=np.float32)
            for name, shape in self._shapes.items()
        }
        for rows, result in self.voxels.map(run, self._solver.chunk_size):
            for name, value in result.items():
                values[name][rows] = np.where(np.abs(value) < 1e38, value, np.nan)
        return values


def relative_error(observed: Array, predicted: Array) -> Array:
    """Compute the map `NRMSE`: ‖observed − predicted‖ / ‖observed‖ in each voxel.

    Parameters
    ----------
    observed, predicted : array (voxels, volumes)
        The measured and the fitted signal, in the same units.

    Returns
    -------
    array (voxels,)
        Unitless.
    """
    residual = observed - predicted
    return np.sqrt(
        np.einsum("ij,ij->i", residual, residual) / np.einsum("ij,ij->i", observed, observed)
    )
