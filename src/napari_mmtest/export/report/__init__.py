"""The report: one HTML file, with no script and no link to anything else, to be read or printed."""

from datetime import date
from importlib.resources import files
from pathlib import Path
from xml.etree.ElementTree import Element

from napari_mmtest import __version__
from napari_mmtest._core.files import replacing
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest._core.words import counted
from napari_mmtest.export.methods import CITATION, methods_parts
from napari_mmtest.export.report._html import Content, document, section, tag
from napari_mmtest.export.report._pictures import SlicePictures, overview
from napari_mmtest.export.report._quality import left_out_section, quality_section
from napari_mmtest.export.report._results import (
    genes_section,
    legend,
    markers_section,
    patterns_section,
    slices_section,
)
from napari_mmtest.export.report._warnings import warnings_of
from napari_mmtest.study import Categories, State, derived, wording

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def save_report(state: State, path: str | Path, progress: Progress | None = None) -> None:
    """Write the warnings, domains, markers, patterns, top genes, quality control and methods as one offline page."""
    if state.domains is not None:
        derived.profile(state, subprogress(progress, 0, 0.1))
    subprogress(progress, 0.1, 0.2)(0, "Drawing the tissue")
    whole, pictures = _overview(state), SlicePictures(state)
    sections = [
        slices_section(state, pictures, subprogress(progress, 0.2, 0.4)),
        markers_section(state, pictures, subprogress(progress, 0.4, 0.5)),
        patterns_section(state, pictures, subprogress(progress, 0.5, 0.65)),
        genes_section(state, pictures, subprogress(progress, 0.65, 0.9)),
        quality_section(state),
        left_out_section(state, subprogress(progress, 0.9, 0.98)),
        _methods(state),
    ]
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("link", rel="icon", href="data:,"),
        tag("title", f"{state.source.name}: report"),
        tag("style", (files(__name__) / "report.css").read_text("utf-8")),
    )
    present = [part for part in sections if part is not None]
    body = tag("body", tag("main", _header(state, present), _key_numbers(state), _warnings(state), whole, present))
    with replacing(path) as temporary:
        temporary.write_text(document(tag("html", head, body, lang="en")), encoding="utf-8", errors="replace")
        subprogress(progress, 0, 1)(1, "Writing the report")  # a Cancel that came meanwhile still leaves no file


def _header(state: State, sections: list[Element]) -> Element:
    return tag(
        "header",
        tag(
            "p.kicker",
            tag("span", "Spatial analysis report"),
            tag("span", f"{date.today()} · napari-mmtest {__version__}"),
        ),
        tag("h1", state.source.name),
        tag("nav", [tag("a", part.findtext("h2"), href=f"#{part.get('id')}") for part in sections]),
    )


def _key_numbers(state: State) -> Element:
    stacked, slices = state.stacked, len(state.stack.included)
    out = int(stacked.filtered_out.sum())
    arranged = "one section" if stacked.is_plane else "one volume"
    if slices > 1:
        arranged = "separate samples" if state.test.slices == "separate" else "one 3D stack"
        if state.test.slices == "stack" and state.stack.depth_from == "guess":
            arranged = "3D, gaps assumed"
    numbers = [
        (len(stacked.rows), "spot", f"{out:,} more left out" if out else counted(len(state.source.genes), "gene")),
        (slices, "slice", arranged),
    ]
    if (result := state.screening) is not None:
        among = f"of {result.n_tested:,}, at {wording.percent(result.settings.fdr)} FDR"
        numbers.append((result.n_selected, "spatial gene", among))
    if (found := state.domains) is not None:
        automatic = found.inputs.clustering.method == "auto"
        how = "chosen by the data" if automatic and found.level == found.auto_level else "at a chosen detail"
        how = how if automatic else "by expression alone"
        numbers.append((len(found.live), "domain", "edited by hand" if found.edits else how))
    if state.patterns is not None:
        patterns = state.patterns.found
        numbers.append((patterns.n_patterns, "pattern", f"of {counted(int(patterns.sizes.sum()), 'gene')}"))
    tiles = [
        tag("div", tag("b", f"{number:,}"), tag("span", what + "s" * (number != 1)), tag("small", detail))
        for number, what, detail in numbers
    ]
    return tag("div.numbers", tiles)


def _warnings(state: State) -> Element:
    said = warnings_of(state)
    if not said:
        return tag("aside.clear", "No warnings.", id="warnings")
    heading = tag("h2", counted(len(said), "warning"))
    return tag("aside", heading, tag("ul", [tag("li", sentence) for sentence in said]), id="warnings")


def _overview(state: State) -> Content:
    if (drawn := overview(state)) is None:
        return None
    picture, scene = drawn
    assert isinstance(scene.legend, Categories)
    key = legend(scene.legend)
    if not scene.true_depth:
        key.append(tag("span.aside", "The distance between slices is not to scale."))
    return tag("figure.overview", picture, key)


def _methods(state: State) -> Element:
    parts = [tag("p", tag("b", f"{heading}. "), text) for heading, text in methods_parts(state).items()]
    return section("methods", "Methods", None, tag("div.prose", parts, tag("p.facts", CITATION)))
