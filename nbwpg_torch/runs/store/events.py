"""A TensorBoard event file that can be wound back to a checkpoint.

torch's SummaryWriter writes from a thread, at times of its own. A resumed run would then repeat
the steps logged after its checkpoint, and a full disk would go unreported.
"""

import io
import os
import struct
import time
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.compat.proto.tensor_pb2 import TensorProto
from tensorboard.plugins.custom_scalar import layout_pb2, metadata

from nbwpg_torch.atomic import refuse_link, writing

_NAME = "events.out.tfevents.nbwpg"
Point = tuple[int, float, dict[str, float]]  # step, wall time, value by tag


def append_events(
    folder: Path, size: int, points: Iterable[Point], picture: tuple[int, bytes] | None = None
) -> int:
    """Write `points`, and a step's PNG, after the file's first `size` bytes. Returns its size."""
    path = folder / _NAME
    refuse_link(path)
    with writing(path), path.open("ab") as stream:
        size = min(size, stream.tell())
        buffer = io.BytesIO()
        for event in _preamble() if size == 0 else ():
            buffer.write(_record(event))
        for step, wall_time, scalars in points:
            values = [Summary.Value(tag=tag, simple_value=value) for tag, value in scalars.items()]
            event = Event(wall_time=wall_time, step=step, summary=Summary(value=values))
            buffer.write(_record(event))
        if picture:
            image = Summary.Value(
                tag="policy", image=Summary.Image(encoded_image_string=picture[1])
            )
            event = Event(wall_time=time.time(), step=picture[0], summary=Summary(value=[image]))
            buffer.write(_record(event))
        stream.truncate(size)
        stream.write(buffer.getvalue())
        stream.flush()
        os.fsync(stream.fileno())
    return size + buffer.tell()


def _record(event: Event) -> bytes:
    """An event in TensorFlow's record format. TensorBoard's own writer is slow to import."""
    content = event.SerializeToString()
    length = struct.pack("<Q", len(content))
    return length + _checksum(length) + content + _checksum(content)


def _checksum(data: bytes) -> bytes:
    """CRC-32C, masked as that format asks."""
    crc, table = 0xFFFFFFFF, _crc_table()
    for byte in data:
        crc = table[(crc ^ byte) & 0xFF] ^ (crc >> 8)
    crc ^= 0xFFFFFFFF
    return struct.pack("<I", (((crc >> 15) | (crc << 17)) + 0xA282EAD8) & 0xFFFFFFFF)


@cache
def _crc_table() -> list[int]:
    table = list(range(256))
    for _ in range(8):
        table = [(crc >> 1) ^ (0x82F63B78 * (crc & 1)) for crc in table]
    return table


def _preamble() -> list[Event]:
    """The file's version, and a layout that draws each value beside its exact and optimal ones."""
    charts = [
        layout_pb2.Chart(title=name, multiline=layout_pb2.MultilineChartContent(tag=[f"^{name}/"]))
        for name in ("gain", "bias", "cost")
    ]
    layout = layout_pb2.Layout(category=[layout_pb2.Category(title="values", chart=charts)])
    value = Summary.Value(
        tag=metadata.CONFIG_SUMMARY_TAG,
        metadata=metadata.create_summary_metadata(),
        tensor=TensorProto(dtype="DT_STRING", string_val=[layout.SerializeToString()]),
    )
    now = time.time()
    version = Event(wall_time=now, file_version="brain.Event:2")
    return [version, Event(wall_time=now, summary=Summary(value=[value]))]


def read_events(folder: Path) -> dict[str, list[tuple[int, float]]]:
    """The steps and the values of each tag."""
    from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

    curves: dict[str, list[tuple[int, float]]] = {}
    path = folder / _NAME
    for event in LegacyEventFileLoader(str(path)).Load() if path.is_file() else ():
        for value in event.summary.value:
            if value.HasField("simple_value"):
                curves.setdefault(value.tag, []).append((event.step, value.simple_value))
    return curves
