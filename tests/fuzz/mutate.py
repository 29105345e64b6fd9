"""Damage that keeps most of an input's shape, so that it gets past the first check."""

import math
import re

import msgpack

NUMBERS = [0, 1, -1, 2, 60, 199, 4999, 10**6, 2**39, 10**15 - 1, 2**63, 1e-300, 0.01, 1e5, 6.9e9, 1e11, 9e14, -9e14]
VALUES = [*NUMBERS, math.nan, math.inf, None, True, "", "../#", "x" * 999, b"\xff", [], {}, [[]], [[0, 5000, 1]]]
WORDS = [
    *(str(number) for number in NUMBERS),
    *("nan", "inf", "1e99", "1e999", "9" * 5000, "24:00", "25:61", "0001-01-01", "9999-12-31", "2027-02-30", "+23:59"),
    *("", "\0", "\u00b2", "\u0663", "\u202e", "\\ud800", '"', "\n", ",", ";", "=", "%", "[]", "{}", "null", "true"),
    *("[" * 5000, '{"a":' * 2000, "a." * 5000, " " * 20_000, "," * 20_000, "-" * 20_000, "1 " * 10_000),
]


def text(data, random):
    for _ in range(random.choice((1, 1, 2, 4))):
        spans = [match.span() for match in re.finditer(random.choice((rb"\w+", rb"[\w.:+-]+", rb".*\n", rb".")), data)]
        start, end = random.choice(spans or [(0, 0)])
        other = data[slice(*random.choice(spans or [(0, 0)]))]
        word = random.choice(WORDS).encode()
        new = random.choice((word, word, word, other, data[start:end] * random.choice((2, 300)), random.randbytes(2)))
        data = (data[:start] + new + (data[end:] if random.random() > 0.03 else b""))[:250_000]
    return data


def packed(data, random):
    if random.random() < 0.1:
        return text(data, random)
    root = msgpack.unpackb(data)
    for _ in range(random.choice((1, 1, 2, 3))):
        places = list(_places(root))
        numbers = [(node, key) for node, key in places if type(node[key]) in (int, float) and key != "v"]
        gently = numbers and random.random() < 0.8
        parent, key = random.choice(numbers if gently else places)
        old = parent[key]
        if gently:
            new = random.choice([random.choice(NUMBERS), 0, old + 1, old / 2, old * 2, old * 1000])
            parent[key] = type(old)(max(-1e18, min(1e18, new)))
        else:
            longer = [old * 2] * 9 if isinstance(old, list) else []
            parent[key] = msgpack.unpackb(msgpack.packb(random.choice(VALUES + longer)))
    return msgpack.packb(root)


def _places(node):
    for key in node if isinstance(node, dict) else range(min(4, len(node))):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from _places(node[key])
