"""Smoothing, level surfaces, profiles and the first view, on tissue whose answers are known."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from studies import opened, viewed

from napari_mmtest import InputError, figures
from napari_mmtest._core import keys
from napari_mmtest.study import CAMERAS, COLUMN, Study, is_prepared, prepare, rgba, scene_of, values_of
from napari_mmtest.study.scene import MARKED_COLOR, expression_profile, first_view, is_spread, shown_surfaces
from napari_mmtest.study.view import ProfileSettings

SIDE, PITCH = 24, 100.0
RAMP, DISC, DEEP, SPARSE = range(4)
CENTRE = np.array([1150.0, 1150.0])


def made(positions, slices, **genes):
    """Every spot has 1,000 counts, so that adjusting for depth changes nothing."""
    counts = pd.DataFrame(genes or {"a": np.arange(len(slices)) % 7}).astype(np.float32)
    counts["rest"] = 1000 - counts.sum(axis=1)
    counts.index = counts.index.astype(str)
    adata = AnnData(counts, obsm={keys.SPATIAL: positions}, uns={keys.UNIT: "µm"})
    adata.obs[keys.SLICE] = pd.Categorical([f"s{i}" for i in slices])
    return adata


def grid(depths):
    z, y, x = np.meshgrid(depths, *[np.arange(SIDE) * PITCH] * 2, indexing="ij")
    return np.column_stack([x.ravel(), y.ravel(), z.ravel()]), np.repeat(np.arange(len(depths)), SIDE**2)


@cache
def block():
    positions, slices = grid([0.0, 100.0, 200.0, 400.0])
    disc = np.linalg.norm(positions[:, :2] - CENTRE, axis=1) < 600
    sparse = np.random.default_rng(0).poisson(np.where(disc, 0.6, 0.02))
    adata = made(positions, slices, ramp=positions[:, 0] / PITCH, disc=20 * disc, deep=10 * slices, sparse=sparse)
    adata.obs["region"] = pd.Categorical(np.where(disc, "core", "rim"))
    state = opened(adata)
    return viewed(replace(state, test=replace(state.test, slices="stack")), layout="stack", scale="raw"), disc


def showing(gene, **changes):
    return viewed(block()[0], color_by="gene", genes=(gene,), **changes)


def test_smoothing_makes_a_sparse_gene_readable_and_the_bar_says_so():
    plain, smooth = showing(SPARSE, scale="log"), showing(SPARSE, scale="log", smooth=True)
    before, after = (np.corrcoef(values_of(state, state.view)[0], block()[1])[0, 1] for state in (plain, smooth))
    assert 1 - after**2 < (1 - before**2) / 2
    assert np.expm1(values_of(smooth, smooth.view)[0]).mean() == pytest.approx(
        values_of(plain, replace(plain.view, scale="raw"))[0].mean(), rel=0.02
    )
    assert scene_of(smooth).legend.label == scene_of(plain).legend.label + ", averaged over neighbours"


def test_smoothing_shifts_nothing_and_stays_within_a_slice():
    deep, ramp = (showing(gene, smooth=True) for gene in (DEEP, RAMP))
    np.testing.assert_allclose(values_of(deep, deep.view)[0], 10 * deep.stacked.places, atol=1e-4)
    xy = ramp.stacked.positions[:, :2]
    inner = (np.abs(xy - CENTRE) < 900).all(axis=1)
    np.testing.assert_allclose(values_of(ramp, ramp.view)[0][inner], xy[inner, 0] / PITCH, atol=1e-4)


def test_one_count_in_a_nearly_empty_spot_does_not_light_up_its_neighbours():
    adata = made(*grid([0.0]), gene=np.ones(SIDE**2))
    adata.X[300] = 1, 1
    state = viewed(opened(adata), color_by="gene", genes=(0,), scale="adjusted")
    assert values_of(state, state.view)[0].max() > 400
    assert values_of(state, replace(state.view, smooth=True))[0].max() < 1.3


def test_a_surface_lies_where_the_gene_reaches_its_level():
    state = showing(DISC, level=0.5)
    assert not is_prepared(state)
    prepare(state)
    assert is_prepared(state) and not is_prepared(viewed(state, level=0.9))
    scene = scene_of(state)
    (mesh,) = scene.surfaces
    assert np.linalg.norm(mesh.vertices[:, :2] - CENTRE, axis=1).max() == pytest.approx(600, abs=60)
    assert np.mean(scene.solid == block()[1]) > 0.98 and np.array_equal(scene.ghost, ~scene.solid)
    assert scene.legend.label == "counts, averaged over neighbours; surface at 10"
    assert [mesh.name for mesh in shown_surfaces(state)] == ["disc"]
    assert not scene_of(viewed(state, layout="single")).surfaces
    unreached = scene_of(viewed(state, limits=(0, 100)))
    assert not unreached.surfaces and unreached.legend.label.endswith("no spot reaches 50")


def test_a_line_gives_the_ramp_in_true_distances_in_any_layout():
    line = (10 * SIDE + 2, 10 * SIDE + 20)
    state = showing(RAMP, profile=ProfileSettings(line=line), layout="side_by_side", smooth=True)
    found = expression_profile(state)
    np.testing.assert_allclose(found.table["mean"], 2 + found.table["position"] / PITCH)
    assert found.table["spots"].sum() == 19 * 5 and found.position_label == "Distance along the line (µm)"
    np.testing.assert_array_equal(scene_of(state).line, scene_of(state).positions[list(line)])


def test_a_line_between_slices_needs_their_distance():
    state = showing(DEEP, profile=ProfileSettings(line=(300, 300 + 3 * SIDE**2)))
    table = expression_profile(state).table
    assert table["position"].tolist() == [0, 100, 200, 400] and table["mean"].tolist() == [0, 10, 20, 30]
    with pytest.raises(InputError, match="distance between them is not known"):
        expression_profile(replace(state, stack=replace(state.stack, depth_from="guess")))


def test_through_the_slices_gives_each_slices_mean_and_spread():
    state = viewed(block()[0], profile=ProfileSettings("slices", (DEEP, RAMP)))
    table = expression_profile(state).labelled()
    assert list(table) == ["gene", "slice", "z (µm)", "spots", "mean", "sd", "values"]
    assert table["z (µm)"].tolist() == [0, 100, 200, 400] * 2
    assert table["mean"].tolist() == [0, 10, 20, 30] + [11.5] * 4
    assert table["sd"].iloc[-1] == pytest.approx(np.std(np.tile(np.arange(SIDE), SIDE), ddof=1))
    separate = expression_profile(replace(state, test=replace(state.test, slices="separate")))
    assert not separate.joined and "z (µm)" not in separate.labelled()


def test_a_marker_falls_at_its_border_and_the_plot_draws_those_numbers():
    state = showing(DISC, groups=COLUMN + "region", border=0, profile=ProfileSettings("border"))
    table = expression_profile(state).table
    assert (table["mean"] == np.where(table["position"] < 0, 20, 0)).all()
    assert table["position"].min() == pytest.approx(-520, abs=60)
    assert table.query("position < 0")["spots"].sum() == block()[1].sum()
    (axes,) = figures.plot_figure(state, "profile", figures.Page(dpi=50)).axes
    (line,) = (line for line in axes.lines if line.get_gid() == "mean")
    np.testing.assert_array_equal(line.get_xydata(), table[["position", "mean"]])
    assert [band.get_gid() for band in axes.collections] == ["band"]


def test_a_thin_stack_opens_spread_until_it_is_cut_or_has_a_surface():
    state = replace(block()[0], view=first_view(block()[0]))
    scene = scene_of(state)
    across = scene.positions @ figures.view_panels(state)[0].camera.basis()[0]
    spans = pd.Series(across).groupby(state.stacked.places).agg(["min", "max"]).to_numpy()
    assert (spans[1:, 0] > spans[:-1, 1] - 1.5 * scene.diameter).all() and not scene.true_depth
    assert state.view.point_scale == 1
    for camera, names in ((CAMERAS["oblique"], ["s0", "s1", "s2", "s3"]), (CAMERAS["front"], [])):
        figure = figures.compose(figures.view_panels(state, camera), figures.Page(dpi=60))
        assert [artist.get_text() for artist in figure.artists if artist.get_gid() == "slice-name"] == names
    for whole in (viewed(state, cut=0.5), viewed(state, color_by="gene", genes=(DISC,), level=0.5)):
        assert not is_spread(whole) and scene_of(whole).true_depth


def test_a_thick_stack_keeps_its_proportions_and_samples_lie_side_by_side():
    state = opened(made(*grid([0.0, 700.0, 1400.0])))
    stack, separate = (first_view(replace(state, test=replace(state.test, slices=s))) for s in ("stack", "separate"))
    assert (stack.layout, stack.spread, stack.z_stretch) == ("stack", False, 1)
    assert (separate.layout, separate.across) == ("side_by_side", 3)


def test_scattered_cells_cover_their_tissue():
    state = opened(made(np.random.default_rng(0).uniform(0, 1000, (3000, 2)), [0] * 3000))
    panels = figures.view_panels(replace(state, view=first_view(state)))
    (picture,) = (a for a in figures.compose(panels, figures.Page(dpi=60)).artists if a.get_gid() == "tissue")
    assert picture.pixels[..., 3].mean() / 255 > 0.5  # nearest neighbours that only touch cover 0.15


def test_spots_left_out_are_gone_faint_or_marked():
    study, disc = Study(block()[0]), block()[1]
    study.leave_out(disc)
    state = study.current
    gone, faint = scene_of(state), scene_of(viewed(state, left_out=True, ghost=False))
    assert np.array_equal(gone.solid, ~disc) and not gone.ghost.any()
    assert np.array_equal(faint.solid, ~disc) and np.array_equal(faint.ghost, disc)
    marked = state.stacked.positions[:, 0] < 800
    tried = scene_of(state, marked=marked)
    assert tried.solid.all() and np.array_equal((tried.colors == rgba(MARKED_COLOR)).all(axis=1), marked)
