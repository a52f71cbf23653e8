from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from studies import analysed, opened, small_brain, viewed

from napari_mmtest._core import keys
from napari_mmtest.slices import Pose
from napari_mmtest.study import COLUMN, color_table, derived, describe_spot, rgba, scene_of
from napari_mmtest.study.model._expression import Expression


def test_legend_lists_exactly_the_solid_spots_in_their_colours():
    state = viewed(analysed(), hidden=frozenset({0}), focus=frozenset({1, 2}))
    scene, labels = scene_of(state), state.domains.labels
    assert [entry.label for entry in scene.legend.entries] == ["2", "3"]
    for k, entry in zip((1, 2), scene.legend.entries, strict=True):
        assert entry.count == (labels == k).sum()
        assert (scene.colors[labels == k] == rgba(entry.color)).all()
    assert np.array_equal(scene.solid, np.isin(labels, [1, 2]))
    assert np.array_equal(scene.ghost, labels > 2)


@pytest.mark.parametrize("scale", ["raw", "adjusted", "log"])
def test_a_gene_is_coloured_as_its_colour_bar_says(scale):
    state = analysed()
    gene, counts = int(state.selected_genes[0]), state.source.adata.X.toarray().astype(float)
    adjusted = counts[:, gene] * state.depth.mean() / state.depth
    values = {"raw": counts[:, gene], "adjusted": adjusted, "log": np.log1p(adjusted)}[scale]
    scene = scene_of(state, replace(state.view.by_gene(gene), scale=scale, hide_below=0.3001))
    share = (values - scene.legend.low) / (scene.legend.high - scene.legend.low)
    expected = color_table("viridis")[np.clip(share * 256, 0, 255).astype(int)]
    assert np.abs(scene.colors.astype(int) - expected).max() <= 3
    assert np.array_equal(scene.solid, share >= 0.3001)
    assert scene.legend.title == state.source.genes[gene]


def test_the_score_is_the_mean_z_score():
    state = analysed()
    genes, counts = tuple(map(int, state.selected_genes[:6])), state.source.adata.X.toarray().astype(float)
    logged = np.log1p(counts[:, genes] * (state.depth.mean() / state.depth)[:, None])
    expected = ((logged - logged.mean(axis=0)) / logged.std(axis=0)).mean(axis=1)
    np.testing.assert_allclose(state.expression.score(genes), expected, atol=1e-5)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.integers(1, 30), st.integers(1, 40), st.floats(0, 1), st.sampled_from(["csr", "csc", "dense"]))
def test_any_column_of_any_matrix_is_read_right(spots, genes, density, kind):
    dense = np.ceil(sparse.random(spots, genes, density, random_state=spots * genes).toarray() * 9)
    matrix = dense if kind == "dense" else sparse.csr_matrix(dense).asformat(kind)
    expression = Expression(matrix, np.ones(spots))
    assert np.array_equal(np.column_stack([expression.gene(j, "raw") for j in range(genes)]), dense)


def test_stretching_changes_the_picture_and_not_the_test():
    state = viewed(analysed(), z_stretch=4.0)
    scene = scene_of(state)
    np.testing.assert_allclose(scene.positions, state.source.adata.obsm["spatial"] * [1, 1, 4], rtol=1e-6)
    np.testing.assert_allclose(state.stacked.tissue.positions, state.source.adata.obsm["spatial"])
    assert not scene.true_depth and not state.test_is_stale


def test_y_upwards_mirrors_spots_and_surfaces_and_keeps_faces_outward():
    def volume(mesh):
        a, b, c = mesh.vertices[mesh.faces].astype(float).transpose(1, 0, 2)
        return (a * np.cross(b, c)).sum() / 6

    down, up = (scene_of(viewed(analysed(), surfaces=frozenset({4}), y_up=y_up)) for y_up in (False, True))
    assert np.array_equal(up.positions, down.positions * [1, -1, 1])
    assert volume(up.surfaces[0]) == pytest.approx(volume(down.surfaces[0])) and volume(up.surfaces[0]) > 0


def test_slices_side_by_side_do_not_overlap_and_keep_their_size():
    state = viewed(analysed(), layout="side_by_side", slice_range=(1, 6))
    scene, places = scene_of(state), state.stacked.places
    assert [name for name, _ in scene.captions] == [piece.name for piece in state.stack.slices[1:7]]
    boxes = [(scene.positions[places == i, :2].min(0), scene.positions[places == i, :2].max(0)) for i in range(1, 7)]
    for i, (low, high) in enumerate(boxes):
        np.testing.assert_allclose(high - low, np.ptp(state.stacked.positions[places == i + 1, :2], axis=0), rtol=1e-4)
        assert all((low > other_high).any() or (high < other_low).any() for other_low, other_high in boxes[:i])
    assert np.array_equal(scene.solid, (places >= 1) & (places <= 6))


def test_a_photograph_moves_with_its_slice():
    adata = small_brain()
    adata.obsm["spatial"][:, :2] -= adata.obsm["spatial"][:, :2].min(axis=0) - 500
    name = str(adata.obs["slice"].cat.categories[4])
    spot = int(np.flatnonzero(adata.obs["slice"] == name)[7])
    image = np.random.default_rng(0).integers(0, 200, (300, 300, 3), np.uint8)
    column, row = (adata.obsm["spatial"][spot, :2] * 0.02).astype(int)
    image[row, column] = 255
    adata.uns["spatial"] = {name: {"images": {"hires": image}, "scalefactors": {"tissue_hires_scalef": 0.02}}}
    state = opened(adata)
    scene = scene_of(replace(state, stack=state.stack.with_pose(4, Pose(70, True, 900, -300))))
    (plane,) = scene.photos
    ((row, column),) = np.argwhere(plane.image[..., 0] == 255)
    assert np.linalg.norm(plane.affine @ [column, row, 1] - scene.positions[spot, :2]) < 0.71 / 0.02
    assert plane.z == scene.positions[spot, 2]


def test_an_unknown_unit_stays_unknown_and_gives_no_volume():
    adata = small_brain()
    del adata.uns[keys.UNIT]
    adata.obsm["spatial"] = adata.obsm["spatial"][:, :2]
    state = replace(opened(adata), domains=analysed().domains)
    assert scene_of(state).unit is None and not scene_of(state).true_depth
    assert derived.domain_table(state)["volume"].isna().all()
    assert (derived.domain_table(analysed())["volume"] > 0).all()


def test_spots_without_a_label_or_value_are_not_given_one():
    adata = small_brain()
    adata.obs["note"] = ["x", None] * (adata.n_obs // 2)
    adata.obs["size"] = np.where(np.arange(adata.n_obs) < 5, np.nan, np.arange(adata.n_obs))
    state = opened(adata)
    entries = scene_of(state, state.view.by_groups(COLUMN + "note")).legend.entries
    assert [(entry.label, entry.count) for entry in entries] == [("x", 1200), ("no label", 1200)]
    assert np.flatnonzero(~scene_of(state, state.view.by_column("size")).solid).tolist() == [0, 1, 2, 3, 4]


def test_a_spot_is_described_by_name_slice_domain_and_value():
    state = analysed()
    adata, gene = state.source.adata, int(state.selected_genes[0])
    lines = describe_spot(viewed(state, color_by="gene", genes=(gene,)), 700)
    assert lines[:3] == [
        adata.obs_names[700],
        f"Slice: {adata.obs['slice'].iloc[700]}",
        f"Domain: {state.domains.name_of(700)}",
    ]
    assert lines[3].startswith(adata.var_names[gene]) and lines[3].endswith(f"(count {adata.X[700, gene]:.0f})")
