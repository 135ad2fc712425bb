"""A TensorBoard event file that can be wound back to a checkpoint.

torch's SummaryWriter writes from a thread, at times of its own. A resumed run would then repeat
the steps logged after its checkpoint, and a full disk would go unreported.
"""

import io
import os
import time
from collections.abc import Iterable
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from nbwpg_torch.training.storage import writing

_NAME = "events.out.tfevents.nbwpg"
Point = tuple[int, float, dict[str, float]]  # step, wall time, value by tag


def append_events(folder: Path, size: int, points: Iterable[Point]) -> int:
    """Write `points` after the file's first `size` bytes, and return its new size."""
    path = folder / _NAME
    with writing(path), path.open("ab") as stream:
        size = min(size, stream.tell())
        buffer = io.BytesIO()
        records = RecordWriter(buffer)
        if size == 0:
            records.write(
                Event(wall_time=time.time(), file_version="brain.Event:2").SerializeToString()
            )
        for step, wall_time, scalars in points:
            values = [Summary.Value(tag=tag, simple_value=value) for tag, value in scalars.items()]
            event = Event(wall_time=wall_time, step=step, summary=Summary(value=values))
            records.write(event.SerializeToString())
        stream.truncate(size)
        stream.write(buffer.getvalue())
        stream.flush()
        os.fsync(stream.fileno())
    return size + buffer.tell()
