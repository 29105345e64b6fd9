"""The answer to a control that had nothing to do. It is no error, so that a script may send one twice."""

from valleyfill.runtime.command_socket import Json


def unchanged(why: str) -> Json:
    return {"message": f"{why}, so nothing has changed.", "unchanged": True}
