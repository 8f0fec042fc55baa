"""What the user is told of the echo times that each estimator was fitted to."""

from collections import defaultdict
from collections.abc import Sequence

from smsi_bidsapp.models import Estimator


def echo_sentences(estimators: Sequence[Estimator]) -> list[str]:
    """One sentence for each choice of echo times. There are none for a scan with one echo time."""
    titles = defaultdict(list)
    for estimator in estimators:
        if description := estimator.echo_choice.description:
            titles[description].append(estimator.title)
    return [
        f"{_listed(sharing)} {'were' if len(sharing) > 1 else 'was'} fitted to {description}."
        for description, sharing in titles.items()
    ]


def echo_caution(estimators: Sequence[Estimator]) -> str:
    """A warning about the estimators that pool distant echo times; empty if none does."""
    titles = [each.title for each in estimators if each.echo_choice.mixes_t2_weighting]
    if not titles:
        return ""
    return (
        f"No single echo time has the shells for {_listed(titles)}, so several were fitted "
        "together. Compartments differ in T2, so this biases the maps, most of all beside CSF. "
        "Compare them only between scans with the same protocol."
    )


def _listed(titles: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(titles[:-1]), titles[-1]]))
