"""An XML document as the objects and lists that JSON would have, with no entity ever expanded."""

from typing import Any
from xml.parsers import expat

from valleyfill.model.errors import InputError

_MAX_DEPTH = 40
_EXPORT = "Export the table as CSV, JSON or .xlsx."


def parse_xml(content: str, source: str) -> dict[str, Any]:
    """An element with children is an object, in which those of one name make a list. Any other is its text."""
    root: dict[str, Any] = {}
    stack: list[tuple[dict[str, Any], list[str]]] = [(root, [])]

    def doctype(name: str, *_: object) -> None:
        # Entities can only be declared here.
        cause = "this is a web page" if name.lower() == "html" else "the XML has a DOCTYPE, which is not read"
        raise InputError(source, cause, _EXPORT)

    def start(name: str, attributes: dict[str, str]) -> None:
        if len(stack) == 1 and name.lower() == "html":
            doctype(name)
        if len(stack) > _MAX_DEPTH:
            raise InputError(source, "the XML is nested too deeply", _EXPORT)
        stack.append(({key: value for key, value in attributes.items() if not key.startswith(("xmlns", "xsi:"))}, []))

    def end(name: str) -> None:
        children, texts = stack.pop()
        text = "".join(texts).strip()
        children.pop("codingScheme", None)
        value = children | {"value": text} if children and text else children or text
        siblings = stack[-1][0]
        key = name.rpartition(":")[2]
        if key not in siblings:
            siblings[key] = value
        elif isinstance(siblings[key], list):
            siblings[key].append(value)
        else:
            siblings[key] = [siblings[key], value]

    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartDoctypeDeclHandler = doctype
    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.CharacterDataHandler = lambda text: stack[-1][1].append(text)
    try:
        parser.Parse(content.lstrip(), True)
    except expat.ExpatError as error:
        cause = f"bad XML: {expat.ErrorString(error.code)}"
        raise InputError(f"{source}, line {error.lineno}", cause, "Download it again.") from None
    return root
