"""The picture of the page that will be saved."""

from typing import Any

from qtpy.QtCore import QRectF, Qt, Signal
from qtpy.QtGui import QColor, QImage, QPainter, QPalette
from qtpy.QtWidgets import QSizePolicy, QWidget

_CHEQUER = 8


class Preview(QWidget):
    """Shows a page as large as fits, or a sentence in its place."""

    clicked = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.image: QImage | None = None
        self.message = "Drawing…"
        self.setMinimumHeight(200)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Expanding)

    def show_page(self, image: QImage | None, message: str = "") -> None:
        self.image, self.message = image, message
        self.update()

    def mouseReleaseEvent(self, event: Any) -> None:
        if self.image is not None and event.button() == Qt.MouseButton.LeftButton:
            self.clicked.emit()

    def paintEvent(self, event: Any) -> None:
        painter, room = QPainter(self), QRectF(self.rect())
        painter.fillRect(room, QColor(128, 128, 128, 40))
        if self.image is None:
            painter.setPen(self.palette().color(QPalette.ColorRole.WindowText))
            flags = Qt.AlignmentFlag.AlignCenter.value | Qt.TextFlag.TextWordWrap.value
            painter.drawText(room.adjusted(20, 8, -20, -8), flags, self.message)
            return
        ratio = self.devicePixelRatioF()
        # Scaling first averages the pixels; the painter would only sample them.
        image = self.image.scaled(
            ((room.adjusted(4, 4, -4, -4)).size() * ratio).toSize(),
            Qt.AspectRatioMode.KeepAspectRatio,
            Qt.TransformationMode.SmoothTransformation,
        )
        image.setDevicePixelRatio(ratio)
        width, height = round(image.width() / ratio), round(image.height() / ratio)
        painter.translate((self.width() - width) // 2, (self.height() - height) // 2)
        painter.setClipRect(0, 0, width, height)
        painter.fillRect(0, 0, width, height, QColor("white"))
        if self.image.pixelColor(0, 0).alpha() == 0:
            for row, y in enumerate(range(0, height, _CHEQUER)):
                for x in range(row % 2 * _CHEQUER, width, 2 * _CHEQUER):
                    painter.fillRect(x, y, _CHEQUER, _CHEQUER, QColor("#e6e6e6"))
        painter.drawImage(0, 0, image)
