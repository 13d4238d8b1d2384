"""One topic of a ROS 1 bag, a ROS 2 bag or an MCAP file, read through rosbags."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import count, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fusionnet.errors import InputError, suggest
from fusionnet.logs.cells import Block, CellTable, Chunk, Column, Field
from fusionnet.logs.frames import FrameTree
from fusionnet.logs.geometry import LocalFrame
from fusionnet.logs.message_types import TRANSFORM_LISTS, UnusableMessageError, message_type
from fusionnet.logs.messages import MessageDecoder, MessageRow, NoSuchFieldError
from fusionnet.logs.skips import SkipReport
from fusionnet.textfile import MAX_LINE_LENGTH, read_text

if TYPE_CHECKING:
    from rosbags.interfaces import Connection

# The name of the column that has the stamp of the header, or else the time of recording.
STAMP = "(stamp)"
_COVARIANCE = "(covariance)"
_NO_STAMP = "the header has no stamp, so the time of recording is used"


class Topic(CellTable):
    """The messages of one topic as rows. A column comes into being when it is first named.

    `frame`, `child_frame` and `keep_empty` are those of `MessageDecoder`. `definitions` is a
    folder of .msg files, for a type that the bag does not define.
    """

    _BLOCK = 1024

    def __init__(
        self,
        path: Path,
        topic: str,
        local: LocalFrame,
        frame: str | None = None,
        child_frame: str | None = None,
        keep_empty: bool = False,
        definitions: Path | None = None,
    ) -> None:
        super().__init__(SkipReport(f"{path}, topic {topic}", "message", "number"), [STAMP])
        self._read = partial(read_messages, path, topic, definitions)
        self._local = local
        self._frames = frame, child_frame
        self._keep_empty = keep_empty
        self._noisy: list[str] = []
        # Looking at the first rows reports nothing.
        self._report = SkipReport("")
        self._static = _static_transforms(path) if frame or child_frame else []
        first = (message for _, message in self._messages() if message is not None)
        if (message := next(first, None)) is None:
            raise InputError(f"{self.skips.source} has no message that can be decoded")
        self._chained = message_type(message) in TRANSFORM_LISTS
        if self._chained and any(self._frames) and message.transforms:
            message = message.transforms[0]
        self._first = MessageRow(message, LocalFrame())

    def has(self, name: str) -> bool:
        """Return whether the messages have this value."""
        return self._first.has(name)

    def _locate(self, column: Column) -> int:
        if isinstance(column, int):
            raise InputError(f"a message's values go by name, not by a position such as {column}")
        if column not in self.header:
            self.header.append(column)
        return self.header.index(column)

    def covariance(self, columns: Sequence[Column]) -> list[Field]:
        """Return the fields of the covariance that the messages state for these values."""
        self._noisy, begin = [self.title(column) for column in columns], len(self.header)
        self.header += [_COVARIANCE] * len(columns) ** 2
        return [Field(position, "") for position in range(begin, len(self.header))]

    def first_cells(self, position: int) -> list[str]:
        return [] if position == 0 else super().first_cells(position)

    def blocks(self, fields: Sequence[Field]) -> Iterator[Block]:
        self._report = self.skips
        return super().blocks(fields)

    def _chunks(self, size: int) -> Iterator[Chunk]:
        rows = self._rows(self._report)
        try:
            while chunk := dict(islice(rows, size)):
                yield chunk
        except NoSuchFieldError as error:
            hint = ". For a pose, give frame and child_frame" * self._chained
            raise InputError(f"{self.skips.source}: {error}{hint}") from None

    def _messages(self) -> Iterator[tuple[float, Any]]:
        return self._read()

    def _tree(self) -> FrameTree:
        tree = FrameTree()
        for stamped in self._static:
            tree.add(stamped, static=True)
        return tree

    def _rows(self, report: SkipReport) -> Iterator[tuple[int, list[str]]]:
        tree = self._tree()
        names = [name for name in self.header if name not in (STAMP, _COVARIANCE)]
        decoder = MessageDecoder(names, self._local, *self._frames, tree)
        if decoder.lists:
            report.thing = f"{decoder.lists[0]} item"
        numbers = count(1)

        def skip(cause: str) -> None:
            report.total += 1
            report.skip([next(numbers)], cause)

        for received, message in self._messages():
            try:
                if message is None:
                    raise UnusableMessageError("the message cannot be decoded")
                rows = decoder.rows(message, self._keep_empty)
            except UnusableMessageError as error:
                rows = []
                skip(str(error))
            for row in rows:
                try:
                    cells, stamp = self._cells(row), row.stamp
                except UnusableMessageError as error:
                    skip(str(error))
                    continue
                number = next(numbers)
                # A simulation's clock does begin at zero, so only a late zero was never set.
                if stamp == 0 and received > 1:
                    report.doubt([number], _NO_STAMP)
                    stamp = None
                yield number, [str(received if stamp is None else stamp), *cells]
        frame, child = self._frames
        if self._chained and frame and child and next(numbers) == 1:
            raise tree.no_route(frame, child, "moving")

    def _cells(self, row: MessageRow) -> list[str]:
        entries = iter(row.covariance(self._noisy).ravel().tolist())
        values = (next(entries) if n == _COVARIANCE else row.value(n) for n in self.header[1:])
        return [str(int(value) if isinstance(value, bool) else value) for value in values]


def is_bag(path: Path) -> bool:
    """Return whether a path looks like a ROS bag."""
    return path.suffix in (".bag", ".db3", ".mcap") or (path / "metadata.yaml").exists()


def read_messages(
    path: Path, topic: str, definitions: Path | None = None
) -> Iterator[tuple[float, Any]]:
    """Yield the time of recording and each message of a topic, or None for a damaged one.

    Only this topic's type is looked at, so the others may be damaged or undefined.
    """
    with _opened(path) as reader:
        found = [c for c in reader.connections if c.topic.strip("/") == topic.strip("/")]
        if not found:
            topics = {connection.topic for connection in reader.connections}
            raise InputError(f"{path} has no topic {topic!r}; {suggest(topic, topics)}")
        if len(kinds := sorted({connection.msgtype for connection in found})) > 1:
            raise InputError(f"{path}, topic {topic} mixes the types {' and '.join(kinds)}")
        decoders = {c.id: _deserializer(path, c, reader.connections, definitions) for c in found}
        for connection, received, raw in reader.messages(found):
            try:
                message = decoders[connection.id](raw, connection.msgtype)
            # Damage shows as an error of struct, of NumPy or of a text encoding.
            except Exception:
                message = None
            yield received / 10**9, message


def _static_transforms(path: Path) -> list[Any]:
    with _opened(path) as reader:
        topics = {c.topic for c in reader.connections if c.topic.endswith("tf_static")}
    messages = (message for topic in sorted(topics) for _, message in read_messages(path, topic))
    return [stamped for message in messages for stamped in getattr(message, "transforms", ())]


def _deserializer(
    path: Path, connection: Connection, others: Sequence[Connection], folder: Path | None
) -> Callable[[bytes, str], Any]:
    """Return what decodes a connection's messages.

    Some drivers record no definition. Then that of another topic serves, or else one from
    `folder`, or the standard one.
    """
    from rosbags.typesys import Stores, TypesysError, get_typestore

    ros1, kind = path.suffix == ".bag", connection.msgtype
    alike = (c for c in others if (c.msgtype, c.digest) == (kind, connection.digest))
    definition = next((c.msgdef for c in (connection, *alike) if c.msgdef.data.strip()), None)
    try:
        if definition is None:
            # Bags from before ROS 2 Iron do not define their own types.
            store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
            for types in _filed_types(folder) if folder else ():
                store.register({name: types[name] for name in types.keys() - store.types.keys()})
        else:
            store = get_typestore(Stores.EMPTY)
            store.register(_defined_types(definition, kind))
        if kind not in store.types:
            raise TypesysError("the bag does not define it; give its .msg files with `definitions`")
        store.get_msgdef(kind)
        if ros1 and connection.digest not in (store.generate_msgdef(kind)[1], "", "*"):
            raise TypesysError("its definition does not match its checksum")
    except (TypesysError, KeyError) as error:
        raise InputError(
            f"{path}, topic {connection.topic}: the type {kind} cannot be read: {error!s:.200}"
        ) from None
    return store.deserialize_ros1 if ros1 else store.deserialize_cdr


def _filed_types(folder: Path) -> Iterator[Any]:
    """Yield the types of the files PACKAGE/msg/NAME.msg in or below a folder."""
    from rosbags.typesys import get_types_from_msg

    files = [file for file in sorted(folder.resolve().rglob("*.msg")) if file.parent.name == "msg"]
    if not files:
        raise InputError(f"definitions: {folder} has no file PACKAGE/msg/NAME.msg")
    for file in files:
        name = f"{file.parents[1].name}/msg/{file.stem}"
        yield get_types_from_msg(read_text(file, MAX_LINE_LENGTH), name)


def _defined_types(definition: Any, kind: str) -> Any:
    from rosbags.typesys import get_types_from_idl, get_types_from_msg

    if definition.format.name != "IDL":
        return get_types_from_msg(definition.data, kind)
    # Each file of a joined definition comes under a line that names it.
    parts = definition.data.split("=" * 80 + "\nIDL: ")
    texts = [part.partition("\n")[2] for part in parts[1:]] or parts
    return {name: fields for text in texts for name, fields in get_types_from_idl(text).items()}


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        from rosbags import rosbag1, rosbag2
    except ImportError:
        raise InputError(f"{path} needs rosbags: install fusionnet with the extra ros") from None
    if not path.exists():
        raise InputError(f"{path} does not exist")
    try:
        with (rosbag1 if path.suffix == ".bag" else rosbag2).Reader(path) as reader:
            yield reader
    except InputError:
        raise
    # A damaged bag fails in whichever decompressor, database or parser meets the damage.
    except Exception as error:
        raise InputError(
            f"{path} cannot be read as a ROS bag: {str(error) or type(error).__name__} "
            "(if its recording was cut short, reindex or recover it first)"
        ) from error
