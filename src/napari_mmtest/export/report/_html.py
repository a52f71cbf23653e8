"""HTML built as a tree, so that text is escaped when it is written out and no name can become markup."""

from collections.abc import Iterable
from xml.etree.ElementTree import Element, tostring

#: What an element may hold. None is passed over, so that an optional part needs no branch.
Content = Element | str | None | Iterable["Content"]


def tag(name: str, /, *content: Content, **attributes: object) -> Element:
    """Make an element. `name` may carry classes, as "td.number"; an underscore in an attribute stands for a hyphen."""
    name, *classes = name.split(".")
    element = Element(name, {key.replace("_", "-"): str(value) for key, value in attributes.items()})
    if classes := [word for word in classes if word]:
        element.set("class", " ".join(classes))
    _append(element, content)
    return element


def _append(parent: Element, content: Content) -> None:
    if isinstance(content, Element):
        parent.append(content)
    elif isinstance(content, str):
        if len(parent):
            parent[-1].tail = (parent[-1].tail or "") + content
        else:
            parent.text = (parent.text or "") + content
    elif content is not None:
        for part in content:
            _append(parent, part)


def document(root: Element) -> str:
    return "<!doctype html>\n" + tostring(root, encoding="unicode", method="html")


def section(anchor: str, title: str, lead: Content, *content: Content) -> Element:
    return tag("section", tag("h2", title), tag("p.lead", lead) if lead else None, content, id=anchor)


def notes(sentences: Iterable[str]) -> Element | None:
    items = [tag("li", sentence) for sentence in sentences]
    return tag("ul.notes", items) if items else None


def swatch(color: str) -> Element:
    return tag("span.swatch", style=f"background:{color}")


def bar(share: float, text: str) -> Element:
    """A number beside a bar that is filled to `share`."""
    filled = tag("span", style=f"width:{100 * min(max(share, 0), 1):.1f}%")
    return tag("span.measured", tag("span.value", text), tag("span.bar", filled))


def table(columns: dict[str, list[Content]], numbers: Iterable[str] = ()) -> Element:
    """Make a table from its columns, by heading. Those named in `numbers` are set flush right."""
    kinds = ["number" if heading in numbers else "" for heading in columns]
    head = tag("tr", [tag(f"th.{kind}", heading) for heading, kind in zip(columns, kinds, strict=True)])
    rows = [
        tag("tr", [tag(f"td.{kind}", cell) for cell, kind in zip(row, kinds, strict=True)])
        for row in zip(*columns.values(), strict=True)
    ]
    return tag("div.table", tag("table", tag("thead", head), tag("tbody", rows)))
