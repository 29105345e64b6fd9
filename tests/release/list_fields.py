"""Prints the key and the default of every field that is sent or stored. It runs under any release's interpreter."""

import dataclasses
import importlib
import json
import pkgutil
import typing


def dataclasses_in(hint):
    if dataclasses.is_dataclass(hint):
        return [hint]
    return [kind for part in typing.get_args(hint) for kind in dataclasses_in(part)]


def fields_of(kind, path):
    hints = typing.get_type_hints(kind)
    for field in dataclasses.fields(kind):
        key = f"{path}.{field.metadata.get('key', field.name)}"
        plain = isinstance(field.default, int | float | str | tuple | None)
        yield key, json.dumps(field.default) if plain else ""
        for inner in dataclasses_in(hints[field.name]):
            yield from fields_of(inner, key)


def tagged():
    """The first release had no tags, and went by the names of these classes."""
    tags = "hello request confirm grant busy clusters prices status presence records receipt"
    tags += " agentstate entry inputs era"
    for package in map(importlib.import_module, ("agent", "aggregator", "valleyfill")):
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            for kind in vars(importlib.import_module(found.name)).values():
                own = isinstance(kind, type) and kind.__module__ == found.name and dataclasses.is_dataclass(kind)
                if own and (tag := vars(kind).get("TAG", kind.__name__.lower())) in tags.split():
                    yield tag, kind


if __name__ == "__main__":
    print(json.dumps({key: default for tag, kind in tagged() for key, default in fields_of(kind, tag)}))
