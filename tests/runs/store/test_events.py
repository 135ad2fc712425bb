import io

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter

from nbwpg_torch.runs.store.events import _record, append_events, read_events


def test_a_record_is_byte_for_byte_what_tensorboard_writes():
    event, theirs = Event(wall_time=1.5, step=7, file_version="brain.Event:2"), io.BytesIO()
    RecordWriter(theirs).write(event.SerializeToString())
    assert _record(event) == theirs.getvalue()


def test_writing_from_an_earlier_size_drops_what_came_after_it(tmp_path):
    checkpoint = append_events(tmp_path, 0, [(1, 0.0, {"gain": 1.0})])
    append_events(tmp_path, checkpoint, [(2, 0.0, {"gain": 2.0}), (3, 0.0, {"gain": 3.0})])
    size = append_events(tmp_path, checkpoint, [(2, 0.0, {"gain": 5.0})])
    assert read_events(tmp_path) == {"gain": [(1, 1.0), (2, 5.0)]}
    assert [file.stat().st_size for file in tmp_path.iterdir()] == [size]
