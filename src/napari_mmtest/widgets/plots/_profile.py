"""Profiles: genes along a drawn line, through the slices, or across a domain's border."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from magicgui import widgets as mgui

from napari_mmtest import export
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.study import DOMAINS, SLICES, Groups, State
from napari_mmtest.study.scene import MOST_GENES, expression_profile, profile_genes, why_no_profile
from napari_mmtest.widgets.common._controls import Text, boxed, column, row, set_enabled
from napari_mmtest.widgets.common._exports import ask_and_save
from napari_mmtest.widgets.common._pane import set_choices
from napari_mmtest.widgets.figure import typed_genes
from napari_mmtest.widgets.plots._tab import SinglePlotTab
from napari_mmtest.widgets.session._session import Session

_WAYS = {"line": "Along a line", "slices": "Through the slices", "border": "Across a border"}


class ProfileTab(SinglePlotTab):
    title = "Profile"

    def __init__(self, session: Session) -> None:
        super().__init__(session, "profile")
        self._listed: Any = None
        self.along = self.choice(_WAYS, "", lambda state: state.view.profile.along, self._set_along)
        self.draw = self.button("Draw line", "Then drag across the tissue, from one spot to another.", self._draw)
        self.draw.setCheckable(True)
        self.clear = self.button("Clear", "Take the line off the tissue.", lambda: self._change(line=None))
        self.reach = self.bind(
            mgui.Slider(min=1, max=20, readout=False),
            "How far to either side of the line spots are counted.",
            lambda state: round(state.view.profile.reach),
            lambda reach: self._change(reach=float(reach)),
        )
        self._line = boxed(column(row(self.draw, self.clear), row(Text.fixed("Width"), self.reach), spacing=4))
        self.border = self.choice({-1: ""}, "The domain from whose border distances run.", _border, self._set_border)
        self.genes = self.bind(mgui.LineEdit(), "Gene names, parted by commas. Then press Enter.", None, lambda _: None)
        self.genes.native.editingFinished.connect(self.handler(self._set_genes))
        self.numbers = self.button("Save numbers…", "Save each bin's mean, spread and spots.", self._save_numbers)
        self.lay_out(self.scrolling, self.along, self._line, self.border, self.genes, self.numbers)
        session.display.line_mode_changed.connect(self.redraw)

    def asked_for(self, name: str) -> None:
        profile = self.study.current.view.profile
        self.session.display.set_drawing_line(profile.along == "line" and profile.line is None)

    def hideEvent(self, event: Any) -> None:
        super().hideEvent(event)
        if not self.session.closed:
            self.session.display.set_drawing_line(False)

    def show_state(self, state: State) -> None:
        super().show_state(state)
        profile, groups = state.view.profile, _groups(state)
        self._line.setVisible(profile.along == "line")
        self.draw.setChecked(self.session.display.is_drawing_line)
        set_enabled(self.draw, "Leave the comparison of methods first." if state.view.compare else None)
        self.clear.setEnabled(profile.line is not None)
        self.border.native.setVisible(profile.along == "border")
        set_choices(
            self.border, {-1: "Choose a domain"} | ({k: groups.names[k] for k in groups.live} if groups else {})
        )
        names = ", ".join(state.source.genes[list(profile_genes(state))])
        self.genes.native.setPlaceholderText(names or "Type gene names")
        if (state.source, profile.genes) != self._listed:
            self._listed, self.genes.value = (state.source, profile.genes), names if profile.genes else ""
        set_enabled(self.numbers, why_no_profile(state))

    def _change(self, **changes: Any) -> None:
        self.study.set_view(profile=replace(self.study.current.view.profile, **changes))

    def _set_along(self, along: str) -> None:
        self._change(along=along)
        self.asked_for("profile")
        view = self.study.current.view
        if along == "border" and view.border is None and view.focus and view.groups != SLICES:
            self._set_border(min(view.focus))

    def _draw(self) -> None:
        self.session.display.set_drawing_line(self.draw.isChecked())

    def _set_border(self, group: int) -> None:
        view = self.study.current.view
        if view.groups == SLICES:
            view = replace(view.by_groups(DOMAINS), color_by=view.color_by)
        self.study.show(replace(view, border=group if group >= 0 else None))

    def _set_genes(self) -> None:
        genes = typed_genes(self.study.current, self.genes.value)
        if len(genes) > MOST_GENES:
            raise InputError(f"A profile takes up to {MOST_GENES} genes, and these are {len(genes)}. Leave some out.")
        self._change(genes=tuple(genes))

    def _save_numbers(self) -> None:
        state = self.study.current

        def write(path: Path, progress: Progress) -> None:
            table = expression_profile(state, subprogress(progress, 0, 0.8)).labelled()
            export.save_frame(table, path, "Profile", subprogress(progress, 0.8, 1))

        ask_and_save(self, self.session, "the profile's numbers", "profile", export.TABLE_FORMATS, write)


def _groups(state: State) -> Groups | None:
    """The domains, or an annotation that is on view in their place."""
    return state.groups(DOMAINS if state.view.groups == SLICES else state.view.groups)


def _border(state: State) -> int:
    return -1 if state.view.border is None else state.view.border
