"""Topic names under valleyfill/<fleet>/."""

import re

CLUSTERS = "clusters"
OPERATOR_PRICES = "operator/prices"
OPERATOR_CAP = "operator/cap"
OPERATOR_RESULT = "operator/result"
NAME_RULE = "Use 1 to 64 letters, digits, dots, dashes and underscores, starting with a letter or digit."

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")


def is_name(text: str) -> bool:
    """Whether a fleet's or a vehicle's name is safe in a topic, a path and a terminal."""
    return _NAME.fullmatch(text) is not None and ".." not in text


def prices(cluster: int) -> str:
    return f"prices/{cluster}"


def vehicle(name: str, leaf: str) -> str:
    return f"vehicle/{name}/{leaf}"
