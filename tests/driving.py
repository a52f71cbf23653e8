"""Drives the real window as a user does, and reads what it shows."""

import threading
import time

import numpy as np
from qtpy.QtCore import QMimeData, QPoint, QPointF, Qt, QUrl
from qtpy.QtGui import QDragEnterEvent, QDropEvent, QImage
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QScrollArea

from napari_mmtest.study import rgba
from napari_mmtest.widgets import show_panel

LEFT, NO_KEY, CTRL = Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier, Qt.KeyboardModifier.ControlModifier


def pixels_of(widget):
    image = widget.grab().toImage().convertToFormat(QImage.Format.Format_RGBA8888)
    bits = image.constBits()
    data = bits.asstring(image.sizeInBytes()) if hasattr(bits, "asstring") else bytes(bits)
    return np.frombuffer(data, np.uint8).reshape(image.height(), image.width(), 4)[..., :3]


def count_color(pixels, color, tolerance=2):
    return int((np.abs(pixels[..., :3].astype(int) - rgba(color)[:3]).max(axis=-1) <= tolerance).sum())


class Window:
    def __init__(self, viewer):
        self.viewer = viewer
        self.panel = show_panel(viewer)
        self.session = self.panel.session
        self.session.window.resize(1366, 768)
        self.frame = self.panel.frame
        self.settle()

    @property
    def state(self):
        return self.session.state

    @property
    def scene(self):
        return self.session.display.scene

    @property
    def message(self):
        notices = self.session.notices
        return " ".join(notice.text for notice in notices.shown if notice is not notices.offer)

    def wait(self, condition, seconds=200):
        end = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < end, f"still waiting; the panel says {self.message!r}"
            QApplication.processEvents()
            time.sleep(0.004)

    def settle(self):
        """Wait until nothing is running or about to."""
        session = self.session

        def idle():
            assert session.display.is_current or not any(n.details for n in session.notices.shown), self.message
            waiting = session.jobs.is_running() or any(
                p.is_waiting for p in (session.runs, session.documents, session.unsaved, self.panel.plots)
            )
            return not waiting and session.display.is_current

        for _ in range(3):
            QApplication.processEvents()
            self.wait(idle)

    def drop(self, *paths, on=None, settle=True):
        """Drop files on the canvas, as from a file manager."""
        target = on or self.frame.canvas
        while not target.acceptDrops():
            target = target.parentWidget()
        mime = QMimeData()
        mime.setUrls([QUrl.fromLocalFile(str(path)) for path in paths])
        copy = Qt.DropAction.CopyAction
        QApplication.sendEvent(target, QDragEnterEvent(QPoint(50, 50), copy, mime, LEFT, NO_KEY))
        QApplication.sendEvent(target, QDropEvent(QPointF(50, 50), copy, mime, LEFT, NO_KEY))
        if settle:
            self.settle()

    def show(self, state):
        """Begin from a state that was computed beforehand."""
        self.session.documents.begin(state)
        self.settle()

    def tab(self, name):
        tabs = self.panel.tabs
        index = [tabs.tabText(i) for i in range(tabs.count())].index(name)
        QTest.mouseClick(tabs, LEFT, NO_KEY, tabs.tabRect(index).center())
        QApplication.processEvents()
        return getattr(self.panel, name.lower())

    def click(self, control, settle=True):
        widget = getattr(control, "native", control)
        assert widget.isVisible() and widget.isEnabled(), "a user could not click this"
        area = widget.parentWidget()
        while area is not None and not isinstance(area, QScrollArea):
            area = area.parentWidget()
        if area is not None:
            area.ensureWidgetVisible(widget)
        QTest.mouseClick(widget, LEFT, NO_KEY, QPoint(min(10, widget.width() // 2), widget.height() // 2))
        if settle:
            self.settle()

    def click_cell(self, table, row, column, keys=NO_KEY, settle=True):
        assert table.isVisible()
        index = table.model().index(row, column)
        table.scrollTo(index)
        QTest.mouseClick(table.viewport(), LEFT, keys, table.visualRect(index).center())
        if settle:
            self.settle()

    def type(self, field, text, enter=True):
        field = getattr(field, "native", field)
        field.selectAll()
        field.insert(text)
        if enter:
            QTest.keyClick(field, Qt.Key.Key_Return)
        self.settle()

    def answer(self, label):
        """Press a button of a message."""
        from qtpy.QtWidgets import QPushButton

        self.click(next(b for b in self.panel.footer.findChildren(QPushButton) if b.isVisible() and b.text() == label))

    def choose(self, menu, start):
        """Open a menu and choose the entry that begins so."""
        menu.aboutToShow.emit()
        entry = next(action for action in menu.actions() if action.text().startswith(start))
        assert entry.isEnabled(), entry.text()
        entry.trigger()
        self.settle()

    def drag(self, widget, corners, settle=True):
        points = [QPoint(round(x), round(y)) for x, y in corners]
        QTest.mousePress(widget, LEFT, NO_KEY, points[0])
        for point in points[1:]:
            QTest.mouseMove(widget, point)
        QTest.mouseRelease(widget, LEFT, NO_KEY, points[-1])
        if settle:
            self.settle()

    def run(self):
        self.tab("Genes")
        self.click(self.panel.run)

    def plots(self, name):
        self.click(self.tab("Domains").plots[name])
        return self.panel.plots.plots.pages[name]

    def canvas_pixels(self):
        return self.viewer.screenshot(canvas_only=True, flash=False)[..., :3]

    def screenshot(self, path):
        self.settle()
        self.session.window.grab().save(str(path))

    def close(self):
        self.session.close()
        for thread in threading.enumerate():
            if thread.name.startswith("napari-mmtest"):
                thread.join(60)
