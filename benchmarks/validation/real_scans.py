"""The real multi-shell scans: where estimates go wrong, and how well they repeat."""

import numpy as np

from benchmarks.studies import REAL_SCANS, real_scan
from benchmarks.tables import table
from smsi_bidsapp import DataError
from smsi_bidsapp.models import DKI, DTI, NODDI, SMI, SMSI, RotInv

# Below this SNR at b = 0, as on the rim of a mask, a high FA is noise.
SOUND_SNR = 10


def correlation(first, second):
    both = np.isfinite(first + second)
    return np.corrcoef(first[both], second[both])[0, 1]


def between_halves(scan, estimator, *names, **options):
    try:
        first, second = (scan.fit(estimator, scan.white, half, **options) for half in scan.halves())
    except DataError:
        return ["too few volumes"] * len(names)
    return [correlation(first[name], second[name]) for name in names]


def low_micro_fa(scan, smsi, voxels):
    """Of the voxels with FA > 0.6, the share whose µFA is 0.05 below it, which cannot be true."""
    fa = scan.fit(DKI)["fa"]
    return np.mean((smsi["ufa"] < fa - 0.05)[voxels & (fa > 0.6)])


def near_bound(values, highest):
    return np.mean((values < 0.01 * highest) | (values > 0.99 * highest))


def extreme_da(fit):
    return np.mean((fit["da"] < 0.5) | (fit["da"] > 2.99))


def real_maps():
    columns = {}
    for name in REAL_SCANS:
        scan = real_scan(name)
        smsi, smi, white = scan.fit(SMSI), scan.fit(SMI), scan.white
        kurtosis, fluid = scan.fit(DKI, white), scan.fit(DTI)["md"] > 2.5

        def medians(values, tissue=scan.tissue):
            return ", ".join(f"{np.nanmedian(values[tissue == label]):.2f}" for label in (1, 2, 3))

        shares = {
            "µFA < FA − 0.05 where FA > 0.6: white matter": low_micro_fa(scan, smsi, white),
            f"The same, at SNR > {SOUND_SNR}": low_micro_fa(
                scan, smsi, white & (scan.snr > SOUND_SNR)
            ),
            "SMSI `atypical` > 1 in white matter": np.mean(smsi["atypical"][white] > 1),
            "SMI `atypical` > 1 in white matter": np.mean(smi["atypical"][white] > 1),
            "SMI's Da within 1% of a bound in white matter": near_bound(smi["da"][white], 3),
            "White matter with a kurtosis estimate": np.isfinite(kurtosis["rk"]).mean(),
        }
        columns[name] = {
            "SMSI's v_iso in white matter, grey matter, CSF": medians(smsi["viso"]),
            "Its v_fw": medians(smsi["vfw"]),
            "SMI's f": medians(smi["f"]),
            "SMI's f where MD > 2.5": f"{np.nanmedian(smi['f'][fluid]):.2f}",
            **{title: f"{share:.1%}" for title, share in shares.items()},
        }
    rows = [[title, *(own[title] for own in columns.values())] for title in columns["dsi"]]
    return table(["", *columns], rows)


def split_halves():
    maps = {
        DKI: ("mk", "rk"),
        SMSI: ("viso", "vic", "ufa"),
        NODDI: ("icvf",),
        SMI: ("f", "da", "p2"),
    }
    titles = [f"{estimator.title} `{name}`" for estimator, names in maps.items() for name in names]
    rows = [
        [
            scan,
            *(r for e, names in maps.items() for r in between_halves(real_scan(scan), e, *names)),
        ]
        for scan in REAL_SCANS
    ]
    return table(["Scan", *titles], rows)


def rotinv_on_real_white_matter():
    scan, rows = real_scan("8shell"), []
    for options in ({}, {"prior": "none"}, {"method": "prevalence"}):
        fit = scan.fit(RotInv, scan.white, **options)
        name = ", ".join(f"`{key}={value}`" for key, value in options.items()) or "default"
        shares = [f"{share:.1%}" for share in (extreme_da(fit), np.mean(fit["ambiguity"] < 0.1))]
        rows.append([name, *shares, *between_halves(scan, RotInv, "f", "da", **options)])
    columns = ["Da < 0.5 or at its bound", "Ambiguity < 0.1", "r between halves: f", "Da"]
    return table(["Variant", *columns], rows)


CASES = [real_maps, split_halves, rotinv_on_real_white_matter]
