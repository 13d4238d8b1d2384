"""The short form of a joint ledger's message, whose keys would else be a fifth of its bytes."""

from typing import Any

from fusionnet.errors import InputError
from fusionnet.records import Message

_KEYS = "after", "through", "received", "items", "digest"


def shortened(body: dict[str, Any]) -> dict[str, Any]:
    """Return a body with the values that every message has in one list. `body` is used up."""
    return {"brief": [body.pop(key) for key in _KEYS], **body}


def spelled_out(message: Message) -> Message:
    """Return a message with all its keys, or raise `InputError` if its short form is malformed."""
    if (values := message.body.get("brief")) is None:
        return message
    if type(values) is not list or len(values) != len(_KEYS):
        raise InputError(f"brief must be a list of {', '.join(_KEYS)}")
    return message._replace(body={**message.body, **dict(zip(_KEYS, values, strict=True))})
