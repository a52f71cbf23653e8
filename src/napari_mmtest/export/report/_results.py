"""The report's sections on the domains, their markers, the patterns and the top genes."""

from collections.abc import Iterable
from xml.etree.ElementTree import Element

import numpy as np
import pandas as pd

from napari_mmtest._core import keys
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest._core.words import counted
from napari_mmtest.export._gene_values import color_levels, gene_values
from napari_mmtest.export._tables import mean_confidence
from napari_mmtest.export.report._html import Content, bar, notes, section, swatch, table, tag
from napari_mmtest.export.report._pictures import SlicePictures, spread_evenly
from napari_mmtest.study import Categories, Groups, State, color_table, derived, thumbnails, wording
from napari_mmtest.study.scene import strongest_genes

_MOST_SLICES = 36
_MOST_DOMAINS = 60
_MARKERS = 5
_PATTERN_GENES = 3
_GENE_PICTURES = 12
_GENE_ROWS = 15
_PAGE_PIXELS = 1800  # across the page: about 250 to the inch in print
_SMALL_PIXELS = 340
_WEAK_MARKER = 0.5  # Cohen's d, where a medium effect is usually taken to begin


def domain_name(groups: Groups, k: int) -> str:
    return f"{groups.title} {groups.names[k]}" if groups.names[k].isdigit() else groups.names[k]


def _slice_name(name: str) -> str:
    return f"Slice {name}" if name[:1].isdigit() or name[:1] in "+-" else name


def legend(categories: Categories) -> Element:
    entries = [tag("span", swatch(entry.color), entry.label) for entry in categories.entries[:_MOST_DOMAINS]]
    more = len(categories.entries) - len(entries)
    return tag("p.legend", tag("b", categories.title), entries, tag("span", f"and {more:,} more") if more else None)


def slices_section(state: State, pictures: SlicePictures, progress: Progress) -> Element | None:
    found = state.domains
    if found is None:
        return None
    places = spread_evenly(list(pictures.rows), _MOST_SLICES)
    across = {1: 2, 2: 2, 3: 3, 5: 3, 6: 3, 9: 3}.get(len(places), 4 if len(places) <= 16 else 6)
    figures = []
    for i, place in enumerate(places):
        progress(i / len(places), "Drawing the slices")
        picture = pictures.draw(place, _PAGE_PIXELS // across, len(places))
        name = tag("figcaption", _slice_name(pictures.names[place])) if len(state.stack.slices) > 1 else None
        figures.append(tag("figure", picture, name, pictures.scale_bar() if i == len(places) - 1 else None))
    lead = f"{counted(len(found.live), 'domain')}, found from {counted(found.n_genes, 'selected gene')}."
    if len(pictures.rows) > 1:
        lead += " All slices have the same colours and scale."
    if len(places) < len(pictures.rows):
        lead += f" These are {len(places)} of the {len(pictures.rows):,} slices, evenly spread."
    assert isinstance(pictures.scene.legend, Categories)
    said = [*found.notes, *[f"Edited by hand: {'; '.join(found.edits)}."] * bool(found.edits)]
    grid = tag("div.grid.slices", figures, style=f"--across:{across}")
    title = "Domains, slice by slice" if len(pictures.rows) > 1 else "Domains"
    return section("domains", title, lead, grid, legend(pictures.scene.legend), notes(said))


def markers_section(state: State, pictures: SlicePictures, progress: Progress) -> Element | None:
    found = state.domains
    if found is None or len(found.live) < 2:
        return None
    markers, confidence, sizes = derived.markers(state, _MARKERS), mean_confidence(state), found.partition.sizes
    shown = sorted(sorted(found.live, key=lambda k: -sizes[k])[:_MOST_DOMAINS])
    places = list(pictures.rows)
    by_slice = np.array([np.bincount(found.labels[pictures.rows[p]] + 1, minlength=len(sizes) + 1)[1:] for p in places])
    cards, any_weak = [], False
    for i, k in enumerate(shown):
        progress(i / len(shown), "Drawing the domains")
        place, own = places[by_slice[:, k].argmax()], markers[markers["domain"] == k]
        facts = [f"{counted(int(sizes[k]), 'spot')} ({sizes[k] / sizes.sum():.0%})"]
        if len(places) > 1:
            facts.append(f"{np.count_nonzero(by_slice[:, k])} of {len(places)} slices")
        if confidence is not None and np.isfinite(confidence[k]):
            facts.append(f"confidence {confidence[k]:.2f}")
        weak = (own["effect_size"] < _WEAK_MARKER).tolist()
        any_weak |= any(weak)
        genes = _genes(state, own["gene"], weak) if len(own) else "No selected gene is higher here than elsewhere."
        picture = pictures.draw(place, 240, len(shown), solid=found.labels[pictures.rows[place]] == k)
        heading = tag("h3", swatch(found.colors[k]), domain_name(found, k))
        cards.append(
            tag("div.card", picture, tag("div", heading, tag("p.genes", genes), tag("p.facts", " · ".join(facts))))
        )
    lead = "The genes that set each domain apart, best first."
    if any_weak:
        lead += f" Grey ones are weak (Cohen's d under {_WEAK_MARKER:g})."
    if len(places) > 1:
        lead += " Pictured is the slice that holds most of it."
    if len(shown) < len(found.live):
        lead += f" These are the {len(shown)} largest of {len(found.live):,} domains."
    return section("markers", "Markers", lead, tag("div.cards", cards))


def patterns_section(state: State, pictures: SlicePictures, progress: Progress) -> Element | None:
    if state.patterns is None:
        return None
    found = state.patterns.found
    if not found.n_patterns:
        return section("patterns", "Patterns", " ".join(found.notes))

    def more(k: int) -> Content:
        others = int(found.sizes[k]) - _PATTERN_GENES
        return [" ", tag("small", f"+\u00a0{others:,}")] if others > 0 else None

    captions: list[Content] = [
        [
            tag("h3", f"Pattern {name}"),
            tag("p.genes", _genes(state, found.genes_of(k)[:_PATTERN_GENES]), more(k)),
        ]
        for k, name in enumerate(found.names)
    ]
    lead = f"Genes that share a shape in space: {found.sizes.sum():,} fall into {counted(found.n_patterns, 'pattern')}"
    lead += f", and {found.n_unassigned:,} fit none." if found.n_unassigned else "."
    scores = state.patterns.scores[state.stacked.rows].T
    gallery = _gallery(state, pictures, scores, captions, "mean z-score of the pattern's genes", False, progress)
    return section("patterns", "Patterns", lead, gallery, notes(found.notes))


def genes_section(state: State, pictures: SlicePictures, progress: Progress) -> Element | None:
    result = state.screening
    if result is None:
        return None
    lead, remarks = f"{wording.outcome(result)}.", notes(wording.remarks(result))
    if not result.n_selected:
        return section("genes", "Top genes", lead, remarks)
    genes = strongest_genes(state)
    if result.table[keys.EFFECT].notna().any():
        lead += " The table has the strongest by effect size, which runs from 0 to 1 and does not grow with abundance."
    # The very strongest often all mark one region, so the domains take turns.
    homes = pd.Series(derived.gene_domains(state)[genes])
    turns = homes.groupby(homes).cumcount().to_numpy()
    drawn = genes[np.sort(np.argsort(turns, kind="stable")[:_GENE_PICTURES])]
    if homes.nunique() > 1:
        lead += " The pictures take the strongest from each domain in turn."
    values = gene_values(state, state.stacked.rows, drawn.tolist(), subprogress(progress, 0, 0.5))
    captions: list[Content] = [tag("h3", _genes(state, [gene])) for gene in drawn]
    label, counts = state.expression.label("log"), state.dataset.is_counts
    gallery = _gallery(state, pictures, values, captions, label, counts, subprogress(progress, 0.5, 1))
    return section("genes", "Top genes", lead, gallery, _gene_table(state, genes[:_GENE_ROWS]), remarks)


def _genes(state: State, genes: Iterable[int], weak: list[bool] | None = None) -> Content:
    names = [str(state.source.genes[gene]) for gene in genes]
    return [[", " * (i > 0), tag("i.weak" if weak and weak[i] else "i", name)] for i, name in enumerate(names)]


def _gallery(
    state: State,
    pictures: SlicePictures,
    values: np.ndarray,
    captions: list[Content],
    label: str,
    from_zero: bool,
    progress: Progress,
) -> Content:
    """Draw each row of (pictures, analysed spots) in the slice that the window's gallery would choose for it."""
    stacked, colors, figures = state.stacked, color_table(state.view.colormap), []
    rows, several = stacked.rows, len(pictures.rows) > 1
    small = thumbnails(stacked.positions[rows], stacked.places[rows], values.T, size=8)
    for i, (series, thumbnail, caption) in enumerate(zip(values, small, captions, strict=False)):
        progress(i / len(values), "Drawing the genes")
        own = np.searchsorted(rows, pictures.rows[thumbnail.slice])
        levels = color_levels(series[own], from_zero)[0]
        picture = pictures.draw(thumbnail.slice, _SMALL_PIXELS, len(values), colors[levels], np.isfinite(series[own]))
        where = tag("p.facts", _slice_name(pictures.names[thumbnail.slice])) if several else None
        figures.append(tag("figure", picture, tag("figcaption", caption, where)))
    stops = ",".join("#" + bytes(color[:3]).hex() for color in colors[::17])
    ramp = tag("span", "low", tag("span.ramp", style=f"background:linear-gradient(to right,{stops})"), "high")
    meaning = f"{label}; each picture has its own range" + ", and is of the slice where it varies most" * several
    return tag("div.grid.gallery", figures, style=f"--across:{5 if len(figures) in (5, 9, 10) else 6}"), tag(
        "p.legend", ramp, tag("span", meaning)
    )


def _gene_table(state: State, genes: np.ndarray) -> Element:
    assert state.screening is not None
    found, kinds = state.screening.table.iloc[genes], state.source.gene_kinds
    columns: dict[str, list[Content]] = {
        "Gene": [[_genes(state, [gene]), tag("span.kind", kinds[gene]) if kinds[gene] else None] for gene in genes]
    }
    if found[keys.EFFECT].notna().all():
        columns["Effect"] = [bar(effect, f"{effect:.2f}") for effect in found[keys.EFFECT]]
    if found[keys.SCALE].notna().any():
        sizes, unit = found[keys.SCALE] * state.source.scale, state.source.unit or "units"
        columns["Scale"] = [f"about {float(f'{size:.2g}'):,g} {unit}" if size > 0 else "" for size in sizes]
    if (domains := state.domains) is not None:
        columns["Highest in"] = [
            [swatch(domains.colors[k]), domain_name(domains, k)] if k >= 0 else ""
            for k in derived.gene_domains(state)[genes]
        ]
    if state.patterns is not None and (patterns := state.patterns.found).n_patterns:
        columns["Pattern"] = [(*patterns.names, "–")[k] for k in patterns.labels[genes]]
    columns["Rank"] = [f"{rank:,}" for rank in found[keys.RANK]]
    columns["q-value"] = [f"{q:.2g}" for q in found[keys.QVALUE]]
    return table(columns, ["Pattern", "Rank", "q-value"])
