"""What a protocol can measure: noise propagation in simulated white matter (Liao et al. 2024)."""

from dataclasses import dataclass

import numpy as np

from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models import SMI, Estimator
from smsi_bidsapp.models.shared.standard_model import STANDARD_NAMES
from smsi_bidsapp.simulate import add_noise
from smsi_bidsapp.simulate.white_matter import (
    T2_RANGES,
    at_echo_time,
    white_matter,
    with_isotropic_water,
)

_PRIOR_STEP = 0.1
_FEWEST_VALID = 30


@dataclass(frozen=True)
class Assessment:
    """One estimator's results, a column per map in `parameters`; matrices have a row per truth.

    A map in `targets` estimates that truth of the simulation, and is judged against it.
    Any other is judged against the estimator's own result without noise. `guess_rmse` is the
    error of always answering the mean.
    """

    model: str
    parameters: list[str]
    targets: dict[str, str]
    bias: list[float]
    rmse: list[float]
    guess_rmse: list[float]
    valid: list[float]
    matrix: list[list[float]]
    prior_matrix: list[list[float]] | None


def assess(
    estimator: Estimator, snr: float, *, count: int = 10_000, seed: int = 0, watson: bool = False
) -> Assessment:
    """Bias, RMSE and the sensitivity-specificity matrix (Eq. 8), under Gaussian noise.

    Parameters
    ----------
    estimator : Estimator
        Its acquisition is the protocol that is judged.
    snr : float
        At b = 0, and at the shortest echo time if there are several; unitless.
    count : int
        Voxels to simulate.
    seed : int
        Of the tissue and the noise.
    watson : bool
        Use Watson ODFs instead of the paper's.

    Returns
    -------
    Assessment
        `bias`, `rmse`, `guess_rmse` and `valid` have an entry per map in `parameters`, the
        first three in its unit. `matrix` (5, maps) has a row for f, Da, De∥, De⊥ and p2.
    """
    rng, choice = np.random.default_rng(seed), estimator.echo_choice
    if choice.acquisition is not choice.whole:
        # Only the volumes that the estimator is given are simulated, at the SNR that they have.
        estimator = type(estimator)(choice.acquisition, **estimator.options)
        snr *= choice.typical_signal
    # The paper's ODF is negative in places, which only the Standard Model's estimators allow for.
    watson = watson or bool(estimator.mixture_model)
    acquisition, tissue = estimator.acquisition, estimator.expected_tissue
    clean, truth = white_matter(acquisition, count, rng, watson=watson, scale=tissue.scale)
    if estimator.mixture_model:
        clean, truth = with_isotropic_water(acquisition, clean, truth, tissue, rng)
    noisy = add_noise(clean, 1 / snr, rng, rician=False)
    fit = estimator.fit(noisy, sigma=1 / snr, magnitude=False)
    estimated = {**estimator.standard_model, **estimator.mixture_model}
    targets = {own: name for name, own in estimated.items()}
    if "t2a" in truth and targets:
        targets |= {name: name for name in T2_RANGES if name in fit}
        _, truth = at_echo_time(truth, 1000 * fit.details.get("EchoTimeOfFractions", 0))
    if targets:
        references = {own: truth[name] for own, name in targets.items()}
    else:
        exact = estimator.fit(clean, sigma=0.0, magnitude=False)
        references = {p.name: exact[p.name] for p in estimator.parameters if p.headline}
        references.pop("nrmse", None)
    truths = np.column_stack([truth[name] for name in STANDARD_NAMES])
    columns = [_judge(fit[name], reference, truths) for name, reference in references.items()]
    bias, rmse, guess, valid, *matrix = np.transpose(columns).tolist()
    prior = _prior_matrix(estimator, noisy, snr) if isinstance(estimator, SMI) else None
    return Assessment(
        estimator.name, list(references), targets, bias, rmse, guess, valid, matrix, prior
    )


def sensitivities(truths: Array, estimate: Array, scale: float) -> Array:
    """A column of Eq. 8: slopes of one multiple regression, times ⟨θ_i⟩ over `scale` = ⟨θ_j⟩."""
    design = np.column_stack([truths, np.ones(len(truths))])
    return np.linalg.lstsq(design, estimate)[0][:-1] * truths.mean(axis=0) / scale


def _judge(estimate: Array, reference: Array, truths: Array) -> list[float]:
    valid = np.isfinite(estimate + reference)
    if valid.sum() < _FEWEST_VALID:
        return [np.nan, np.nan, np.nan, valid.mean(), *[np.nan] * truths.shape[1]]
    estimate, reference = estimate[valid].astype(float), reference[valid].astype(float)
    error = estimate - reference
    column = sensitivities(truths[valid], estimate, max(reference.mean(), 1e-3))
    return [error.mean(), np.sqrt(np.mean(error**2)), reference.std(), valid.mean(), *column]


def _prior_matrix(estimator: SMI, noisy: Array, snr: float) -> list[list[float]]:
    """Eq. 9, from the estimates with each prior mean in turn at 90% and 110%.

    The cubic stands for either regression: it is quick, and moves smoothly with its prior.
    """
    # The response is an average, so a sample will do; one level of noise needs less training.
    sample, reference = noisy[:1000], np.array(estimator.options["prior_mean"])
    sigma = sample[:, estimator.acquisition.b0.volumes].mean(axis=1) / snr
    rows = []
    for index, unit in enumerate(np.eye(len(reference))):
        ends = []
        for step in (-_PRIOR_STEP, _PRIOR_STEP):
            changes = {"prior_mean": reference * (1 + step * unit), "regression": "cubic"}
            options = estimator.options | changes
            fit = SMI(estimator.acquisition, **options).fit(sample, sigma=sigma, magnitude=False)
            ends.append(np.array([np.nanmean(fit[name], dtype=float) for name in STANDARD_NAMES]))
        slopes, means = (ends[1] - ends[0]) / (2 * _PRIOR_STEP * reference[index]), np.mean(ends, 0)
        rows.append((slopes * means[index] / means).tolist())
    return rows
