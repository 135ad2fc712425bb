"""A TensorBoard event file that can be wound back to a checkpoint.

torch's SummaryWriter writes from a thread, at times of its own. A resumed run would then repeat
the steps logged after its checkpoint, and a full disk would go unreported.
"""

import os
import struct
import time
from collections.abc import Iterable
from pathlib import Path

import google_crc32c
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
    """Write `points`, and a step's PNG, after the file's first `size` bytes. Returns its new size.

    A checkpoint stores that size, so a resumed run drops whatever was logged after the checkpoint.
    """
    events = []
    for step, wall_time, scalars in points:
        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in scalars.items()]
        events.append(Event(wall_time=wall_time, step=step, summary=Summary(value=values)))
    if picture:
        step, png = picture
        image = Summary.Value(tag="policy", image=Summary.Image(encoded_image_string=png))
        events.append(Event(wall_time=time.time(), step=step, summary=Summary(value=[image])))
    path = folder / _NAME
    refuse_link(path)
    with writing(path), path.open("ab") as stream:
        size = stream.truncate(min(size, stream.tell()))
        size += stream.write(b"".join(map(_record, events if size else _preamble() + events)))
        stream.flush()
        os.fsync(stream.fileno())
    return size


def _record(event: Event) -> bytes:
    """The event's length and then the event, each followed by its masked CRC-32C.

    TensorBoard's RecordWriter gives the same bytes. But importing it loads fsspec, absl and a
    stub of TensorFlow, which would add 2% to the CPU time of a short run.
    """
    content, record = event.SerializeToString(), b""
    for part in (struct.pack("<Q", len(content)), content):
        crc = google_crc32c.value(part)
        record += part + struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) & 0xFFFFFFFF)
    return record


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
