"""Fixels, streamline weights and the regions of a connectome, against closed forms."""

import numpy as np
import pytest

from benchmarks import fibres
from smsi_bidsapp.analysis.tracts import weights
from smsi_bidsapp.analysis.tracts.connectome import Connectome, grey_regions
from smsi_bidsapp.analysis.tracts.fixels import Fixels, means_along
from smsi_bidsapp.analysis.tracts.streamlines import Streamlines
from smsi_bidsapp.core.signal.harmonics import harmonics
from tests.helpers import angles

EVERYWHERE = np.ones((10, 10, 1), bool)


def straight_lines(axis, offsets):
    """Streamlines of 20 steps that span a grid of 10 voxels of 2 mm."""
    along = np.arange(-1.0, 20)
    lines = [np.column_stack([along, 0 * along + offset, 0 * along]) for offset in offsets]
    return Streamlines.of(line[:, [axis, 1 - axis, 2]] for line in lines)


def crossing_fixels():
    axes, shares = np.tile(np.eye(3)[:2], (100, 1, 1)), np.tile([0.6, 0.3], (100, 1))
    return Fixels.of(EVERYWHERE, np.diag([2.0, 2, 2, 1]), axes, shares)


def test_a_lobes_share_is_its_integral():
    directions, shares = np.array([[1.0, 0, 0], [0, 0.6, 0.8]]), np.array([0.65, 0.35])
    fod = (shares @ (fibres.LOBE * harmonics(directions, 8))).reshape(1, 1, 1, -1)
    fixels = Fixels.of_fodfs(fod, np.ones((1, 1, 1), bool), np.eye(4))
    assert fixels.shares[0] == pytest.approx([*shares, 0, 0], abs=0.03)
    assert angles(fixels.axes[0, :2], directions).max() < 2


@pytest.mark.parametrize("in_memory", [10**9, 0])
def test_weights_give_each_bundles_cross_section_however_it_was_seeded(
    tmp_path, monkeypatch, in_memory
):
    monkeypatch.setattr(weights, "_MOST_IN_MEMORY", in_memory)
    fixels, store = crossing_fixels(), weights.VisitStore(tmp_path)
    # The bundle with twice the fibres has a third of the streamlines.
    store.add(fixels.visits(straight_lines(0, np.repeat(np.arange(0, 20, 2), 10))))
    store.add(fixels.visits(straight_lines(1, np.repeat(np.arange(0, 20, 2), 30))))
    areas = weights.streamline_weights(store, 8 * fixels.shares.ravel(), 1.0).areas
    assert [areas[:100].sum(), areas[100:].sum()] == pytest.approx([0.6 * 40, 0.3 * 40], rel=0.01)
    store.clear()
    assert not list(tmp_path.iterdir())


def test_a_streamline_takes_the_values_of_the_fixel_that_it_follows():
    fixels, values = crossing_fixels(), np.tile([[0.9], [0.4]], (100, 1))
    values[:20] = np.nan
    lines = Streamlines.joined([straight_lines(0, [6]), straight_lines(1, [6, 0])])
    means = means_along(fixels.visits(lines), values)[:, 0]
    assert means == pytest.approx([0.9, 0.4, np.nan], nan_ok=True)


def test_an_absent_edge_has_no_mean_and_an_absent_region_no_count():
    nodes = np.zeros(EVERYWHERE.shape, np.int32)
    nodes[0, :3], nodes[-1, :3], nodes[5, 9] = 1, 2, 4
    connectome = Connectome(nodes, 4, np.diag([2.0, 2, 2, 1]), 3.0, 1)
    lines = straight_lines(0, [0, 2, 4, 12])
    connectome.add(connectome.edges_of(lines), np.array([[1], [2], [np.nan], [9]], np.float32))
    assert connectome.assigned == 3
    assert connectome.totals()[0] == pytest.approx([0, 3, np.nan, 0], nan_ok=True)
    assert connectome.means(0)[1] == pytest.approx([1.5, np.nan, np.nan, np.nan], nan_ok=True)


def test_white_matter_and_fluid_are_no_nodes():
    grey = ["Left-Thalamus", "ctx-lh-isthmuscingulate", "Brain-Stem", "Cingulum_Ant_L", "region 7"]
    other = [
        "Left-Cerebral-White-Matter", "Right-Inf-Lat-Vent", "3rd-Ventricle", "CC_Anterior", "CSF",
        "WM-hypointensities", "Left-choroid-plexus", "Left_Cerebellum_White_Matter", "wm-lh-insula",
        "Cingulum (hippocampus) L", "Anterior limb of internal capsule R", "Optic_Radiation_L",
    ]  # fmt: skip
    assert list(grey_regions(dict(enumerate(grey + other))).values()) == grey
    assert grey_regions({4: "Insula", 2: "Insula"}) == {2: "Insula (2)", 4: "Insula (4)"}
