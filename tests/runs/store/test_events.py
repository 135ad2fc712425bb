import io

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter

from nbwpg_torch.runs.store.events import _record


def test_a_record_is_byte_for_byte_what_tensorboard_writes():
    event, theirs = Event(wall_time=1.5, step=7, file_version="brain.Event:2"), io.BytesIO()
    RecordWriter(theirs).write(event.SerializeToString())
    assert _record(event) == theirs.getvalue()
