"""SMI with several echo times, on a simulation that shares no code with the package."""

import numpy as np

from benchmarks.tables import table
from smsi_bidsapp import Acquisition
from smsi_bidsapp.models import SMI
from smsi_bidsapp.simulate.protocols import spread_directions

# Uniform ranges, with diffusivities in µm²/ms and T2 in ms. f is the fraction at TE = 0.
RANGES = {
    "f": (0.25, 0.75),
    "da": (1.5, 2.6),
    "depar": (1.2, 2.4),
    "deperp": (0.3, 1.0),
    "t2a": (60, 120),
    "t2e": (40, 80),
}
_SHELLS = [(0, 4), (1000, 15), (2000, 20), (4000, 28)]
# Rows of TE in ms, b in s/mm², the number of volumes and, if it is not 1, bΔ.
PROTOCOLS = {
    "60, 95, 130": [(te, b, n) for te in (60, 95, 130) for b, n in _SHELLS[:3]]
    + [(60, 4000, 27), (95, 4000, 28), (130, 4000, 28)],
    "60, 95, 130; b ≤ 2500": [
        (te, b, n) for te in (60, 95, 130) for b, n in [(0, 4), (1000, 24), (2500, 38)]
    ],
    "70, 120": [(te, b, 3 * n // 2) for te in (70, 120) for b, n in _SHELLS],
    "Twelve, 60 to 137": [
        (60 + 7 * i, b, n) for i in range(12) for b, n in [(0, 1), (1000 * (1 + i % 4), 16)]
    ],
    "Unlike shells; no b0 at 130": [
        (60, 0, 6), (60, 1000, 20), (60, 2500, 40), (90, 0, 4), (90, 6000, 50), (130, 700, 30),
        (130, 3000, 50),
    ],
    "b-tensors": [
        (60, 0, 6), (60, 1000, 20), (60, 2500, 30), (90, 0, 4), (90, 5000, 40),
        (90, 2000, 30, -0.5), (90, 1500, 10, 0),
        (130, 0, 6), (130, 1000, 20), (130, 3000, 34),
    ],
}  # fmt: skip


def echo_protocol(rows):
    times, bvals, counts, shapes = np.transpose([(*row, 1)[:4] for row in rows])
    counts = counts.astype(int)
    vectors = [spread_directions(int(n), i) * (bvals[i] > 0) for i, n in enumerate(counts)]
    bvals, shapes, times = (np.repeat(x, counts) for x in (bvals, shapes, times))
    return Acquisition(bvals, np.vstack(vectors), shapes, echo_times=times / 1000)


def relaxing_tissue(acquisition, count, rng, ranges=RANGES, segments=60):
    """Signals over S0 at TE = 0, and their truth. Each voxel is a sum over straight segments.

    The segments scatter about one axis or, in a third of the voxels, about two.
    """
    truth = {name: rng.uniform(*limits, count) for name, limits in ranges.items()}
    f, da, depar, deperp, t2a, t2e = (truth[name][:, None] for name in RANGES)
    axes = rng.normal(size=(2, count, 3))
    axes /= np.linalg.norm(axes, axis=2, keepdims=True)
    axes[1, count // 3 :] = axes[0, count // 3 :]
    scatter = rng.uniform(0.15, 0.5, (count, 1))
    b, shapes, times = acquisition.bvals / 1000, acquisition.bshapes, 1000 * acquisition.echo_times
    inside, outside = np.zeros((2, count, len(b)))
    for index in range(segments):
        segment = axes[index % 2] + scatter * rng.normal(size=(count, 3))
        segment /= np.linalg.norm(segment, axis=1, keepdims=True)
        along = b * ((1 - shapes) / 3 + shapes * (segment @ acquisition.bvecs.T) ** 2)
        inside += np.exp(-along * da) / segments
        outside += np.exp(-along * depar - (b - along) * deperp) / segments
    signal = f * inside * np.exp(-times / t2a) + (1 - f) * outside * np.exp(-times / t2e)
    return signal, truth | {"direction": axes[0]}


def rician(signal, snr, rng):
    return np.hypot(
        signal + rng.normal(0, 1 / snr, signal.shape), rng.normal(0, 1 / snr, signal.shape)
    )


def t2_errors(estimator, snr=200, count=1000):
    """For f, t2a and t2e: the RMSE, and the share of truths within 1.96 SD of the estimate."""
    rng = np.random.default_rng(0)
    clean, truth = relaxing_tissue(estimator.acquisition, count, rng)
    fit = estimator.fit(rician(clean, snr, rng), sigma=1 / snr)
    errors = {name: fit[name] - truth[name] for name in ("f", "t2a", "t2e")}
    return (
        [np.sqrt(np.mean(error**2)) for error in errors.values()],
        [np.mean(np.abs(error) < 1.96 * fit[f"{name}sd"]) for name, error in errors.items()],
    )


def smi_echo_times():
    first = next(iter(PROTOCOLS))
    cases = [(name, "", {}, 200) for name in PROTOCOLS] + [
        (first, "", {}, 100),
        (first, "`free_water`", {"free_water": True}, 200),
        (first, "`cubic`", {"regression": "cubic"}, 200),
    ]
    rows = []
    for name, label, options, snr in cases:
        acquisition = echo_protocol(PROTOCOLS[name])
        errors, covered = t2_errors(SMI(acquisition, **options), snr)
        cells = [f"{errors[0]:.3f}", f"{errors[1]:.1f}", f"{errors[2]:.1f}"]
        shares = " ".join(f"{share:.0%}" for share in covered)
        rows.append([name, len(acquisition), label, snr, *cells, shares])
    columns = [
        "Echo times (ms)",
        "Volumes",
        "Option",
        "SNR",
        "f",
        "T2a (ms)",
        "T2e (ms)",
        "Covered",
    ]
    return table(columns, rows)


CASES = [smi_echo_times]
