"""XML as nested dictionaries, and ways to look things up in them."""

from __future__ import annotations

import re
from typing import Any

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser, ParseError

from lemd.errors import InputError


class _Builder:
    """An element becomes its text, or a dictionary; a repeated child becomes a list."""

    def __init__(self, label: str, max_depth: int) -> None:
        self.label, self.max_depth = label, max_depth
        self.open: list[dict[str, Any]] = [{}]
        self.text: list[str] = []

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if len(self.open) > self.max_depth:
            raise InputError(
                f"{self.label}: is nested deeper than the limit of {self.max_depth}; "
                "export it as CSV"
            )
        self.open.append({name.rpartition("}")[2]: text for name, text in attributes.items()})
        self.text = []

    def data(self, text: str) -> None:
        self.text.append(text)

    def end(self, tag: str) -> None:
        children, text = self.open.pop(), "".join(self.text).strip()
        self.text = []
        node = children | {"value": text} if children and text else children or text
        parent, name = self.open[-1], tag.rpartition("}")[2]
        if name not in parent:
            parent[name] = node
        elif isinstance(parent[name], list):
            parent[name].append(node)
        else:
            parent[name] = [parent[name], node]

    def close(self) -> dict[str, Any]:
        return self.open[0]


def parse_xml(text: str, label: str, max_depth: int) -> tuple[str, Any]:
    """The root's name, and its content in the shape of JSON. No entity is expanded or fetched."""
    if re.match(r"\s*<(!doctype html|html)", text, re.I):
        raise InputError(f"{label}: is a web page; download the data as CSV or xlsx")
    parser = DefusedXMLParser(target=_Builder(label, max_depth), forbid_dtd=True)
    try:
        # The text is decoded already, and editors change the encoding but not its declaration.
        parser.feed(re.sub(r"\A(\s*)<\?xml[^>]*>", r"\1", text))
        ((name, root),) = parser.close().items()
    except DefusedXmlException:
        raise InputError(f"{label}: declares a DOCTYPE or entities; remove them") from None
    except ParseError as error:
        raise InputError(f"{label}: is not valid XML ({error}); download it again") from None
    return name, root


def children(node: Any, *path: str) -> list[Any]:
    """All elements at `path` below the node, or below each of a list of nodes."""
    nodes = node if isinstance(node, list) else [node]
    for name in path:
        found = [node[name] for node in nodes if isinstance(node, dict) and name in node]
        nodes = [one for item in found for one in (item if isinstance(item, list) else [item])]
    return nodes


def text_at(node: Any, *path: str) -> str:
    found = next(iter(children(node, *path)), "")
    return str(found.get("value", "") if isinstance(found, dict) else found)


def leaf(node: Any, *path: str) -> str:
    """The text at `path`, or in the element it wraps, as ebIX wraps a code in its list's name."""
    found = next(iter(children(node, *path)), "")
    while isinstance(found, dict | list):
        if isinstance(found, list):
            found = found[0]
        else:
            inner = [
                v for k, v in found.items() if not k.startswith(("scheme", "codeList", "list"))
            ]
            found = found.get("value", inner[0] if inner else "")
    return str(found)
