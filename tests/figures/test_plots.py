from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

from napari_mmtest import InputError, figures
from napari_mmtest.figures import PLOTS
from napari_mmtest.study import Comparison, analysis, derived
from napari_mmtest.study.model._results import Embedding, RivalResult
from napari_mmtest.study.view import ProfileSettings


@pytest.fixture(scope="module")
def complete(analysed, awkward):
    """A state in which every plot can be drawn."""
    state = replace(analysed, test=replace(analysed.test, beta="auto"))
    state = replace(state, tested=analysis.run_test(state))
    state = replace(state, view=replace(state.view, profile=ProfileSettings("slices")))
    genes, partition = np.arange(len(state.source.genes)), state.domains.partition
    return replace(
        state,
        umap=Embedding(state.stacked.positions[:, :2].astype(np.float32), state.embedding_inputs),
        marker_sets={f"set {name}": (name,) for name in awkward},
        compared=Comparison(
            partition, genes < 60, (RivalResult("moran", "Moran's I", (genes >= 43) & (genes < 91), partition),)
        ),
    )


def drawn(name, state, size=(7, 3.2)):
    figure = Figure(size, dpi=100)
    pick = PLOTS[name].draw(figure, state, "#f0f1f2")
    return figure, pick


def labels(figure):
    return {text.get_text(): text for text in figure.findobj(Text) if text.get_text() and text.get_visible()}


@pytest.mark.parametrize("name", PLOTS)
def test_a_plot_says_why_it_cannot_be_drawn_yet(opened, name):
    reason = PLOTS[name].available(opened)
    assert reason.endswith(".")
    with pytest.raises(InputError) as refusal:
        drawn(name, opened)
    assert str(refusal.value) == reason


@pytest.mark.parametrize("name", PLOTS)
def test_a_plot_fits_the_window_and_exports_with_editable_text(complete, name, tmp_path):
    figure, _ = drawn(name, complete, (3.3, 1.5) if name in ("knockoffs", "beta") else (7, 3.2))
    alpha = figures.pixels_of(figure)[..., 3]
    assert alpha.any()
    assert not (alpha[[0, -1]].any() or alpha[:, [0, -1]].any())
    figures.save_plot(complete, name, tmp_path / "a.svg", figures.Page(85, 100, title="$x$ 海马"))
    assert ">$x$ 海马 (simulated data)</text>" in (tmp_path / "a.svg").read_text("utf-8")


def test_the_threshold_parts_the_selected_genes_from_the_others(analysed):
    figure, pick = drawn("knockoffs", analysed)
    (line,) = figure.findobj(lambda artist: artist.get_gid() == "threshold")
    table = analysed.screening.table
    assert ((np.log10(table["mm_statistic"].clip(1e-300)) >= line.get_xdata()[0] - 1e-12) == table["mm_selected"]).all()
    assert pick(99, 0) == (analysed.selected_genes[0], None)


@pytest.mark.parametrize("name", ["markers", "heatmap"])
def test_a_click_picks_the_gene_and_the_domain_that_are_written_there(analysed, awkward, name):
    figure, pick = drawn(name, analysed)
    shown = [text for text in figure.axes[0].texts if text.get_style() == "italic"]
    assert len(shown) > 20
    for text in shown:
        assert analysed.source.genes[pick(text.get_position()[0] + 0.3, 0)[0]] == text.get_text()
    rows = {text.get_text(): text.get_position()[1] for text in figure.axes[0].texts if text not in shown}
    assert [pick(0, rows[domain] - 0.3)[1] for domain in awkward] == [0, 1, 2, 3, 4]
    assert pick(-3, 99) == (None, None)
    assert not any(text.get_parse_math() for text in figure.axes[0].texts)


def test_the_dots_areas_are_the_shares_detected(analysed):
    figure, pick = drawn("markers", analysed)
    dots = figure.axes[0].collections[-1]
    shares = []
    for x, y in dots.get_offsets():
        gene, domain = pick(x, y)
        shares.append((analysed.source.adata.X[analysed.domains.labels == domain][:, gene].toarray() > 0).mean())
    assert dots.get_sizes() / dots.get_sizes().max() == pytest.approx(np.array(shares) / max(shares))


def test_with_all_scales_the_selected_genes_are_counted_by_size(analysed):
    figure, pick = drawn("beta", analysed)
    sizes = analysed.screening.table["mm_scale"].to_numpy()[analysed.selected_genes]
    bars = figure.axes[0].patches
    assert sum(bar.get_height() for bar in bars) == np.isfinite(sizes).sum() > 20
    tallest = max(bars, key=lambda bar: bar.get_height()).get_center()[0]
    assert np.log10(analysed.screening.table["mm_scale"].iloc[pick(tallest, 0)[0]]) == pytest.approx(tallest, abs=0.05)
    assert "Size of the gene's pattern (µm)" in labels(figure)


def test_overlaps_show_their_numbers(complete):
    assert f"ARI {derived.overlap(complete)[1]:.2f} against true_domain" in labels(drawn("overlap", complete)[0])
    assert {"60", "48", "17", "Moran's I"} <= set(labels(drawn("rivals", complete)[0]))


def test_domains_follow_the_labels_and_keep_their_own_counts(complete):
    figure, pick = drawn("overlap", complete, (9, 4))
    table, texts = derived.overlap(complete)[0], figure.axes[0].texts
    columns = sorted(table.columns, key=str.casefold)
    cells = [text for text in texts if text.get_text().isdigit() and text.get_ha() == "center"]
    assert len(cells) >= len(table)
    for text in cells:
        x, y = text.get_position()
        assert table.loc[complete.domains.names[pick(x, y)[1]], columns[x]] == int(text.get_text())


def test_a_click_in_the_umap_picks_that_spots_domain(complete):
    points = np.random.default_rng(0).normal(size=complete.umap.points.shape)
    _, pick = drawn("umap", replace(complete, umap=replace(complete.umap, points=points)))
    assert [pick(*point)[1] for point in points[::100]] == complete.domains.labels[::100].tolist()


def test_a_low_marker_plot_still_names_every_domain(analysed):
    assert set(analysed.domains.names) <= set(labels(drawn("markers", analysed, (7, 1.0))[0]))
