"""The panel's colours and style, in either of napari's themes."""

from typing import Any

from napari.utils.theme import get_theme
from qtpy.QtGui import QColor
from qtpy.QtWidgets import (
    QWidget,
)

_TONES = {"dark": {"warning": "#f2c14e", "error": "#ff9187"}, "light": {"warning": "#8a5300", "error": "#b3261e"}}


def theme_colors(viewer: Any) -> dict[str, str]:
    """Name the theme's colours: text, canvas, background, foreground, primary, muted, warning, error."""
    theme = get_theme(viewer.theme)
    colors = {
        name: QColor(*getattr(theme, name).as_rgb_tuple()[:3])
        for name in ("text", "canvas", "background", "foreground", "primary")
    }
    dark = colors["background"].lightness() < 128
    named = {name: color.name() for name, color in colors.items()}
    return named | _TONES["dark" if dark else "light"] | {"muted": "#aab1bd" if dark else "#5d6068"}


def style_sheet(viewer: Any) -> str:
    colors = theme_colors(viewer)
    return """
        QLabel[tone="muted"] {{ color: {muted}; }}
        QLabel[tone="warning"] {{ color: {warning}; }}
        QLabel[tone="error"] {{ color: {error}; }}
        QLabel[tone="strong"] {{ font-weight: 600; }}
        QPushButton {{ padding: 4px 8px; }}
        QPushButton::menu-indicator {{ width: 0; }}
        QPushButton[main="true"]:enabled {{ background: #1d6fd1; color: white; font-weight: 600; }}
        QPushButton[main="true"]:hover {{ background: #3584e4; }}
        QPushButton[fold="true"], QPushButton[fold="true"]:checked {{
            background: transparent; text-align: left; padding: 2px 0; color: {muted}; }}
        QPushButton[fold="true"]:hover {{ color: {text}; }}
        QFrame[card="true"] {{ background: {foreground}; border-radius: 4px; }}
        QTabBar::tab {{ padding: 5px 8px; }}
        QTabBar::tab:disabled {{ color: {muted}; }}
        QTabWidget::pane {{ border: 0; border-top: 1px solid {primary}; }}
        QTableView::item:selected {{ background: #1d6fd1; color: white; }}
        QTableView::indicator {{ width: 13px; height: 13px; border-radius: 2px; background: {primary}; }}
        QTableView::indicator:checked {{ image: url("theme_{theme}:/check.svg"); }}
        QAbstractSpinBox[readout="true"] {{ min-width: 40px; max-width: 40px; padding: 0; }}
        QProgressBar {{ border: 0; background: {primary}; }}
        QProgressBar::chunk {{ background: #3584e4; }}
    """.format(theme=viewer.theme, **colors)


def restyle(widget: QWidget, name: str, value: Any) -> None:
    if widget.property(name) != value:
        widget.setProperty(name, value)
        widget.style().unpolish(widget)
        widget.style().polish(widget)
