"""The messages that wait for the next fusion."""

from collections import Counter

from fusionnet.records import Message


class Inbox:
    """Keeps each sender's newest message, which contains all that its earlier ones knew."""

    def __init__(self, counts: Counter[str]) -> None:
        self._counts = counts
        self._newest: dict[str, Message] = {}

    def put(self, message: Message) -> None:
        """Keep `message`, unless a newer one from its sender is waiting."""
        waiting = self._newest.get(message.sender)
        if waiting is not None:
            self._counts["messages superseded"] += 1
            if (waiting.time, waiting.sequence) > (message.time, message.sequence):
                return
        self._newest[message.sender] = message

    def take(self) -> list[Message]:
        """Empty the inbox, in order of the senders' names rather than of arrival."""
        newest, self._newest = self._newest, {}
        return list(map(newest.__getitem__, sorted(newest)))
