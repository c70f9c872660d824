"""YAML as plain data, built from the parser's events.

A stock loader would not do: it reads `010` as 8, `10:00:00` as 36000 and `1e-4` as text, keeps
the last of two equal keys without a word, and lets aliases expand without bound.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import yaml

from tvsweep._core.errors import InputError, one_line
from tvsweep._core.values import Written, parse_scalar

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_MAX_DEPTH = 32
_CORE = "tag:yaml.org,2002:"
_DATA_TAGS = {None, "!"} | {
    _CORE + t for t in ("str", "int", "float", "bool", "null", "seq", "map")
}
# No-break spaces come from web pages; they are spaces where they indent or follow a colon.
_LAYOUT = re.compile(r"^[ \xa0]*(-[ \xa0]+)?|[:,][ \xa0]+|[ \xa0]+$", re.MULTILINE)


def parse_yaml(text: str, max_nodes: int) -> Any:
    """The one document in `text`, or None if there is none."""
    if "\xa0" in text:
        text = _LAYOUT.sub(lambda match: match[0].replace("\xa0", " "), text)
    try:
        documents = [value for value in _Builder(text, max_nodes).documents() if value is not None]
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        raise InputError(
            f"line {line + 1} is not valid YAML ({error.problem}).\n"
            "Indent with spaces, and single-quote paths that hold \\ * : # [ ] { } or commas."
        ) from None
    except yaml.YAMLError as error:
        raise InputError(f"this is not valid YAML ({one_line(error, 100)}).") from None
    if len(documents) > 1:
        raise InputError("it holds several YAML documents.\nList them under `runs:` in one.")
    return documents[0] if documents else None


class _Builder:
    def __init__(self, text: str, max_nodes: int) -> None:
        self.text, self.max_nodes = text, max_nodes
        # libyaml is faster, but refuses the escapes of a file name that is not UTF-8.
        loader = yaml.SafeLoader if "\\uDC" in text else _LOADER
        self.events: Iterator[object] = yaml.parse(text, loader)
        self.anchors: dict[str, tuple[object, int, int]] = {}  # value, nodes and height
        self.nodes = 0  # as if every alias were written out
        self.deepest = 0

    def documents(self) -> Iterator[object]:
        for event in self.events:
            if isinstance(event, yaml.DocumentStartEvent):
                yield self.node(next(self.events), 0)

    def node(self, event: Any, depth: int) -> object:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise _at(
                    event, f"*{event.anchor} is no earlier anchor.\nQuote it if it is a glob."
                )
            value, nodes, height = self.anchors[event.anchor]
            self.count(event, nodes, depth + height)
            return value
        if event.tag not in _DATA_TAGS:
            tag = one_line(event.tag.replace(_CORE, "!!"), 60)
            raise _at(event, f"the tag {tag} is refused: a config holds plain values, never code.")
        before, outer, self.deepest = self.nodes, self.deepest, depth
        self.count(event, 1, depth)
        if isinstance(event, yaml.ScalarEvent):
            is_text = event.tag == _CORE + "str" or (event.style and not event.tag)
            value = event.value if is_text else parse_scalar(event.value)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self.sequence(event, depth + 1)
        else:
            value = self.mapping(depth + 1)
        if event.anchor:
            self.anchors[event.anchor] = (value, self.nodes - before, self.deepest - depth)
        self.deepest = max(outer, self.deepest)
        return value

    def count(self, event: object, nodes: int, depth: int) -> None:
        self.nodes += nodes
        self.deepest = max(self.deepest, depth)
        if depth > _MAX_DEPTH:
            raise _at(event, f"values are nested more than {_MAX_DEPTH} deep.")
        if self.nodes > self.max_nodes:
            raise _at(
                event,
                f"with aliases expanded, the file is over the limit of {self.max_nodes:,} values.\n"
                "Raise it with limits.config_nodes=N on the command line.",
            )

    def sequence(self, start: Any, depth: int) -> Written:
        items = Written()
        while not isinstance(event := next(self.events), yaml.SequenceEndEvent):
            items.append(self.node(event, depth))
        if start.flow_style:
            end: Any = event.end_mark
            items.text = self.text[start.start_mark.index : end.index]
        return items

    def mapping(self, depth: int) -> dict[str, object]:
        own: dict[str, object] = {}
        merged: dict[str, object] = {}
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            self.node(event, depth)
            if not isinstance(event, yaml.ScalarEvent):
                raise _at(event, "a key must be a word.")
            key, value = event.value, self.node(next(self.events), depth)
            if key in own:
                raise _at(event, f"{one_line(key, 60)} is given twice.\nTo sweep it, write [a, b].")
            if key.isdigit() and value is None:  # what {sigma: 0,1} parses to
                raise _at(event, f",{key} looks like a decimal comma.\nWrite a point.")
            if key != "<<":
                own[key] = value
                continue
            for part in value if isinstance(value, list) else [value]:
                if not isinstance(part, dict):
                    raise _at(event, "<< merges mappings only.")
                merged = part | merged
        return merged | own


def _at(event: Any, message: str) -> InputError:
    return InputError(f"line {event.start_mark.line + 1}: {message}")
