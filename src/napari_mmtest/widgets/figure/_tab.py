"""The Figure tab: a live preview, and the ways to take it, and the results, out of the program."""

from pathlib import Path
from typing import Any

from qtpy.QtCore import Qt, QTimer
from qtpy.QtGui import QImage
from qtpy.QtWidgets import QApplication, QDialog

from napari_mmtest import export, figures
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.study import Camera, State
from napari_mmtest.widgets.common._controls import Fold, Text, column, image_of, row, set_enabled, tip
from napari_mmtest.widgets.common._exports import ask_and_save
from napari_mmtest.widgets.common._pane import Pane
from napari_mmtest.widgets.figure._named_views import NamedViews
from napari_mmtest.widgets.figure._options import FigureOptions
from napari_mmtest.widgets.figure._preview import Preview
from napari_mmtest.widgets.figure._request import FigureRequest
from napari_mmtest.widgets.figure._sharing import Sharing
from napari_mmtest.widgets.session._session import Session

_WATCH_MS = 150
_PREVIEW_PIXELS = 900
_ENLARGED_PIXELS = 2000
_CLIPBOARD_DPI = 300
_MM_PER_INCH = 25.4

#: All that the preview depends on; the last is its width in pixels.
_Wanted = tuple[State, FigureRequest, Camera | None, int]


class FigureTab(Pane):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.options, self.views, self.sharing = FigureOptions(session), NamedViews(session), Sharing(session)
        self.preview, self.enlarged, self.caption = Preview(), Preview(), Text(" ", "muted")
        self.preview.setToolTip(tip("This is what will be saved. Click to enlarge it."))
        self.preview.setCursor(Qt.CursorShape.PointingHandCursor)
        self.preview.setMaximumHeight(300)
        self.preview.clicked.connect(self._enlarge)
        self._window = QDialog(self)
        self._window.setWindowTitle("Figure preview")
        self._window.setLayout(column(self.enlarged))
        self._window.resize(900, 660)

        self.save = self.button("Save figure…", "Save as PNG, TIFF, PDF or SVG.", self._save, main=True)
        self.copy = self.button("Copy", "Copy the figure, to paste into a slide or a document.", self._copy)
        self.movie = self.button("Movie…", "Save one full turn of the view on screen as MP4 or GIF.", self._save_movie)
        self.more, self.named = Fold("More", self.options.details), Fold("Named views", column(self.views))
        buttons = row(self.save, self.copy, self.movie)
        buttons.setStretch(0, 1)
        parts = self.options, self.preview, self.caption, self.options.look, buttons, self.more, self.named
        layout = column(*parts, self.sharing, None, margin=6)
        layout.setStretchFactor(self.preview, 20)
        self.setLayout(layout)

        self._seen: _Wanted | None = None
        self._asked: _Wanted | None = None
        self._refusal: str | None = None
        # The camera is not part of the study, so it is watched. A figure is drawn once things have stood still.
        self._watch = QTimer(self)
        self._watch.setInterval(_WATCH_MS)
        self._watch.timeout.connect(self._follow)
        self.options.edited.connect(self._on_edited)
        self.options.details_wanted.connect(lambda: self.more.heading.setChecked(True))

    @property
    def is_current(self) -> bool:
        """Whether the preview shows what would be saved now."""
        return self._asked == self._wanted() and not self.session.jobs.is_running("preview")

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        self._watch.start()

    def show_state(self, state: State) -> None:
        flat = state.view.layout != "stack" or state.stacked.is_plane
        set_enabled(self.movie, "A flat view has nothing to turn. Show several slices in 3D." if flat else None)
        for button in (self.save, self.copy):
            set_enabled(button, self._refusal)

    def _on_edited(self) -> None:
        if self.options.request.subject == "saved":
            self.named.heading.setChecked(True)

    def _enlarge(self) -> None:
        self._window.show()
        self._window.raise_()

    def _wanted(self) -> _Wanted | None:
        state, request, display = self.session.state, self.options.request, self.session.display
        if self.session.closed or state is None or display.scene is None:
            return None
        pixels = _ENLARGED_PIXELS if self._window.isVisible() else _PREVIEW_PIXELS
        return state, request, request.camera(display.camera), pixels

    def _follow(self) -> None:
        wanted = self._wanted() if self.isVisible() or self._window.isVisible() else None
        if wanted is None:
            self._seen = self._asked = None
            self.session.jobs.cancel("preview")
            self._show(None, " ", "Drawing…")
            if self.session.closed or not self.isVisible():
                self._watch.stop()
            return
        steady, self._seen = wanted == self._seen, wanted
        if steady and wanted != self._asked and self.session.display.is_current:
            self._asked = wanted
            self.session.jobs.start(
                "preview", None, lambda progress: _preview(*wanted, progress), self._drawn, failed=self._failed
            )

    def _drawn(self, result: tuple[QImage, str, str | None]) -> None:
        image, caption, self._refusal = result
        self._show(image, self._refusal or caption)
        self.redraw()

    def _failed(self, error: Exception) -> None:
        self._refusal = str(error) if isinstance(error, InputError) else "The figure could not be drawn."
        self._show(None, " ", self._refusal)
        self.redraw()
        if not isinstance(error, InputError):
            self.session.notices.show_error(error)

    def _show(self, image: QImage | None, caption: str, message: str = "") -> None:
        self.preview.show_page(image, message)
        self.enlarged.show_page(image, message)
        self.caption.say(caption, "error" if image is not None and self._refusal else "muted")

    def _save(self) -> None:
        state, request = self.study.current, self.options.request
        camera = request.camera(self.session.display.camera)

        def write(path: Path, progress: Progress) -> None:
            figure = request.draw(state, camera, subprogress(progress, 0, 0.7))
            figures.save_figure(figure, path, request.page, subprogress(progress, 0.7, 1))

        ask_and_save(self, self.session, "the figure", request.file_word, figures.FIGURE_FORMATS, write)

    def _copy(self) -> None:
        state, request = self.study.current, self.options.request
        camera, dpi = request.camera(self.session.display.camera), min(request.page.dpi, _CLIPBOARD_DPI)

        def work(progress: Progress) -> QImage:
            image = image_of(figures.pixels_of(request.draw(state, camera, progress, dpi)))
            image.setDotsPerMeterX(round(1000 * dpi / _MM_PER_INCH))
            image.setDotsPerMeterY(image.dotsPerMeterX())
            return image

        def done(image: QImage) -> None:
            QApplication.clipboard().setImage(image)
            self.session.notices.say(f"The figure is on the clipboard, at {dpi:g} DPI.")

        self.session.jobs.start("copy", "Copying the figure", work, done)

    def _save_movie(self) -> None:
        state, page, camera = self.study.current, self.options.request.page, self.session.display.camera

        def write(path: Path, progress: Progress) -> None:
            panel = figures.view_panels(state, camera, subprogress(progress, 0, 0.02))[0]
            export.save_movie(panel, path, page, progress=subprogress(progress, 0.02, 1))

        ask_and_save(self, self.session, "the movie", "turntable", export.MOVIE_FORMATS, write)


def _preview(
    state: State, request: FigureRequest, camera: Camera | None, pixels: int, progress: Progress
) -> tuple[QImage, str, str | None]:
    """Return the page at a low DPI, its true size or a warning, and why it cannot be saved if it cannot."""
    page = request.page
    figure = request.draw(state, camera, progress, pixels * _MM_PER_INCH / page.width_mm)
    image = image_of(figures.pixels_of(figure))
    try:
        width, height = page.pixels(figure.height_mm)
    except InputError as error:
        return image, "", str(error)
    size = f"{page.width_mm:.0f} × {figure.height_mm:.0f} mm at {page.dpi:g} DPI: {width:,} × {height:,} pixels"
    return image, figures.font_warning(figure) or size, None
