import numpy as np
import pytest
from matplotlib.figure import Figure

import nessfp as nf
from nessfp.plot.chain_graph import draw_chain


def drawn(chain):
    ax = draw_chain(chain.steady_state(), Figure().subplots())
    ax.figure.draw_without_rendering()
    return ax


def test_nodes_show_probabilities_and_arrows_follow_the_currents():
    chain = nf.models.tasep(2, 1, 0.5, 2)
    ax = drawn(chain)
    corners = np.asarray(ax.collections[0].get_offsets())
    np.testing.assert_allclose(ax.collections[0].get_array(), np.array([0.5, 1, 0.75, 2]) / 4.25)
    widths = {}
    for arrow in ax.patches:
        ends = arrow.get_path().vertices[[0, 2]]
        source, target = np.linalg.norm(ends[:, None] - corners, axis=-1).argmin(axis=1)
        widths[source, target] = arrow.get_linewidth()
    assert set(widths) == set(zip(*chain.rates.nonzero(), strict=True))
    assert widths[2, 1] > widths[1, 3] > widths[0, 2]
    assert {"01", "0.353"} <= {text.get_text() for text in ax.texts}


def test_equilibrium_has_no_arrows_and_labels_stay_text():
    ax = drawn(nf.Chain({(r"$\bad$ label", "\x1b"): 1, ("\x1b", r"$\bad$ label"): 2}))
    assert [arrow.get_linestyle() for arrow in ax.patches] == [":"]
    assert any(r"\x1b" in text.get_text() for text in ax.texts)
    assert len(drawn(nf.Chain([[0]])).patches) == 0


@pytest.mark.parametrize(("size", "is_graph"), [(30, True), (31, False)])
def test_graphs_stop_at_thirty_states(size, is_graph):
    ax = nf.plot.steady_state(nf.models.biased_ring(size).steady_state(), ax=Figure().subplots())
    assert ax.axison != is_graph
