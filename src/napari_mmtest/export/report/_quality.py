"""The report's sections on the quality of spots and slices, and on what was left out."""

from xml.etree.ElementTree import Element

import numpy as np

from napari_mmtest._core.progress import Progress
from napari_mmtest._core.words import counted
from napari_mmtest.export.report._html import Content, bar, notes, section, swatch, table, tag
from napari_mmtest.export.report._pictures import SlicePictures, spread_evenly
from napari_mmtest.study import State, derived, rgba, wording

_BINS = 48
_MOST_ROWS = 40
_MOST_MAPS = 12
_KEPT, _LEFT_OUT = "#aab6c6", "#e2553f"


def quality_section(state: State) -> Element:
    metrics = state.source.metrics
    measures = [
        ("Counts per spot", metrics.counts, True, "{:,.0f}"),
        ("Genes per spot", metrics.genes, True, "{:,.0f}"),
        ("Mitochondrial share", metrics.mito, False, "{:.1%}"),
    ]
    charts = [
        _histogram(state, title, values, log, form) for title, values, log, form in measures if values is not None
    ]
    lead = "The numbers in bold and in the table are medians of the spots that were analysed."
    if state.stacked.filtered_out.any():
        lead += " Spots that were left out are red."
    return section("quality", "Quality control", lead, tag("div.charts", charts), _slices(state))


def _histogram(state: State, title: str, values: np.ndarray, log: bool, form: str) -> Element:
    stacked = state.stacked
    placed = np.nan_to_num(values)
    if log:  # Each whole number is spread over its own width, or narrow bins would make a comb.
        placed = np.log1p(np.maximum(placed + np.random.default_rng(0).uniform(-0.5, 0.5, len(placed)), 0))
    low, high = np.quantile(placed[stacked.places >= 0], [0.002, 0.998])
    high = max(high, low + 1e-6)
    edges = np.linspace(low, high, _BINS + 1)
    kept, out = (
        np.histogram(placed[spots].clip(low, high), edges)[0] for spots in (stacked.rows, stacked.filtered_out)
    )
    scale = 100 / (kept + out).max()
    bars = [
        tag("rect", x=i + 0.08, y=f"{100 - top * scale:.1f}", width=0.84, height=f"{size * scale:.1f}", fill=color)
        for color, tops, sizes in ((_KEPT, kept, kept), (_LEFT_OUT, kept + out, out))
        for i, (top, size) in enumerate(zip(tops, sizes, strict=True))
        if size
    ]
    ticks = np.expm1(edges[:: _BINS // 2]) if log else edges[:: _BINS // 2]
    return tag(
        "figure.chart",
        tag("figcaption", title, tag("b", form.format(np.nanmedian(values[stacked.rows])))),
        tag("svg", bars, viewBox=f"0 0 {_BINS} 100", preserveAspectRatio="none", role="img", aria_label=title),
        tag("div.ticks", [tag("span", form.format(tick)) for tick in ticks]),
    )


def _slices(state: State) -> Content:
    whole = derived.slice_quality(state)
    if len(whole) == 1:
        return None
    # Of very many slices, those with the fewest genes are the ones to look at.
    shown = whole[whole.index.isin(whole["genes"].nsmallest(_MOST_ROWS).index)]
    columns: dict[str, list[Content]] = {
        "Slice": [
            [
                name,
                tag("span.flag", "left out" if not row["kept"] else "low") if row["low"] or not row["kept"] else None,
            ]
            for name, (_, row) in zip(shown.index, shown.iterrows(), strict=True)
        ],
        "Spots": [f"{n:,}" for n in shown["spots"]],
        "Analysed": [f"{n:,}" for n in shown["kept"]],
    }
    for heading, name, form in (
        ("Median counts", "counts", "{:,.0f}"),
        ("Median genes", "genes", "{:,.0f}"),
        ("Mitochondrial", "mito", "{:.1%}"),
    ):
        if whole[name].notna().all():
            columns[heading] = [bar(value / (whole[name].max() or 1), form.format(value)) for value in shown[name]]
    fewer = f"These are the {len(shown)} of {len(whole):,} slices with the fewest genes per spot."
    return table(columns, ["Spots", "Analysed"]), notes([fewer] * (len(shown) < len(whole)))


def left_out_section(state: State, progress: Progress) -> Element:
    said = [note.text for note in state.dataset.notes if not note.warning]
    choices = wording.left_out(state)
    if unticked := [piece.name for piece in state.stack.slices if not piece.included]:
        choices.append(f"Left out {counted(len(unticked), 'slice')}: {', '.join(unticked)}.")
    if (result := state.screening) is not None:
        if result.n_shallow:
            choices.append(f"Left {counted(result.n_shallow, 'spot')} with very few counts out of the test.")
        if untested := len(result.table) - result.n_tested:
            seen = f"constant or seen in under {result.settings.min_spots} spots"
            choices.append(f"Did not test {counted(untested, 'gene')}, {seen}.")
    if state.domains is not None and (skipped := state.domains.inputs.skipped_genes):
        kinds = "mitochondrial, ribosomal or haemoglobin " * (
            state.quality.skip_mito_ribo_hb and not state.excluded_genes
        )
        choices.append(f"Found the domains without {counted(len(skipped), f'selected {kinds}gene')}.")
    return section(
        "left-out",
        "What was left out",
        None if choices else "Every spot and gene that was read took part.",
        tag("ul.list", [tag("li", sentence) for sentence in choices]) if choices else None,
        _maps(state, progress),
        [tag("h3", "On reading the files"), notes(said)] if said else None,
    )


def _maps(state: State, progress: Progress) -> Content:
    """Show where the spots that were left out lie."""
    out = state.stacked.filtered_out
    if not out.any():
        return None
    pictures = SlicePictures(state, left_out=True)
    affected = [place for place, rows in pictures.rows.items() if out[rows].any()]
    places, colors, maps = spread_evenly(affected, _MOST_MAPS), np.array([rgba(_KEPT), rgba(_LEFT_OUT)], np.uint8), []
    for i, place in enumerate(places):
        progress(i / len(places), "Drawing what was left out")
        picture = pictures.draw(place, 300, len(places), colors[out[pictures.rows[place]].astype(int)])
        maps.append(tag("figure", picture, tag("figcaption", pictures.names[place])))
    key = [tag("span", swatch(_KEPT), "analysed"), tag("span", swatch(_LEFT_OUT), "left out")]
    if len(places) < len(affected):
        key.append(tag("span", f"{len(places)} of the {len(affected):,} slices that lost spots"))
    return tag(
        "div.together",
        tag("div.grid.small", maps, style=f"--across:{len(maps) if len(maps) in (7, 8) else 6}"),
        tag("p.legend", key),
    )
