"""HTML built as a tree, so that text can never turn into markup."""

import base64
import hashlib
import json
from collections.abc import Iterable
from importlib import resources
from typing import TypeAlias
from xml.etree.ElementTree import Element, tostring

Content: TypeAlias = "Element | str | None | Iterable[Content]"

_SCRIPTS = ("dom.js", "charts.js", "map.js", "details.js", "tables.js", "search.js", "main.js")


def tag(name: str, *content: Content, **attributes: object) -> Element:
    """An element. ``"td.number"`` gives it a class, and ``data_site`` stands for ``data-site``."""
    kind, *classes = name.split(".")
    given = attributes | {"class": " ".join(filter(None, classes)) or None}
    element = Element(
        kind, {k.replace("_", "-"): str(v) for k, v in given.items() if v is not None}
    )
    _fill(element, content)
    return element


def _fill(element: Element, content: Content) -> None:
    if isinstance(content, Element):
        element.append(content)
    elif isinstance(content, str):
        if len(element):
            element[-1].tail = (element[-1].tail or "") + content
        else:
            element.text = (element.text or "") + content
    elif content is not None:
        for part in content:
            _fill(element, part)


def folded(title: str, *content: Content) -> Element:
    """Content that opens on a click."""
    return tag("details", tag("summary", title), content)


def document(title: str, body: Content, payload: object) -> str:
    """The whole page, with ``payload`` as JSON for its script.

    Its policy lets it load nothing, run only its own script, and parse no string as HTML.
    """
    assets = resources.files(__package__) / "assets"
    style = (assets / "report.css").read_text("utf-8")
    script = '"use strict";\n' + "\n".join((assets / n).read_text("utf-8") for n in _SCRIPTS)
    policy = (
        f"default-src 'none'; script-src {_digest(script)}; style-src {_digest(style)}; "
        "base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'"
    )
    record = json.dumps(payload, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        Element("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", style),
    )
    # The text of a script is written unescaped, and only "<" could end it early.
    data = tag("script", record.replace("<", "\\u003c"), type="application/json", id="payload")
    root = tag("html", head, tag("body", tag("main", body), data, tag("script", script)), lang="en")
    text = f"<!doctype html>\n{tostring(root, 'unicode', method='html')}\n"
    return text.encode(errors="replace").decode()  # a file's name may hold a lone surrogate


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
