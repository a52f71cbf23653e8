"""Choosing among the files that Stereo-seq's pipeline writes for one chip."""

import re
from collections import defaultdict

from napari_mmtest.io.common._names import extension, stem
from napari_mmtest.io.common._report import ReadReport, first_few
from napari_mmtest.io.discover._files import InputFile

#: What SAW writes after a Stereo-seq chip's number, the most useful form first.
_SAW_FORMS = (
    r"\.tissue",
    r"\.bin50_\d\.\d+",
    r"\.bin\d+_\d\.\d+",
    r"(\.adjusted)?\.cellbin(_\d\.\d+)?(\.adjusted)?",
    r"(\.raw)?",
)


def one_form_per_chip(files: list[InputFile], endings: tuple[str, ...], report: ReadReport) -> list[InputFile]:
    """Keep one of the files that SAW writes for a chip, unless the user named them."""
    chips = defaultdict(list)
    for file in files:
        if extension(file.shown) in endings and not file.chosen:
            for rank, form in enumerate(_SAW_FORMS):
                if found := re.fullmatch(f"(.+?){form}", stem(file.shown)):
                    chips[found[1]].append((rank, file))
                    break
    passed = []
    for forms in chips.values():
        best, kept = min(forms, key=lambda form: form[0])
        if best < len(_SAW_FORMS) - 1 and (others := [f for _, f in forms if f.shown.name != kept.shown.name]):
            passed += others
            report.note(
                f"{kept.shown.name} is used, and other forms of that chip are passed over "
                f"({first_few([file.shown.name for file in others])}). To use one of them, open it alone."
            )
    return [file for file in files if file not in passed]
