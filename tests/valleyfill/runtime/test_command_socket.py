import pytest

from valleyfill.model.errors import UnavailableError
from valleyfill.runtime import command_socket
from valleyfill.runtime.files import Watch, lock_folder


def test_a_call_reaches_a_daemon_whose_folder_is_too_long_for_a_socket(tmp_path):
    folder = tmp_path / ("long" * 40)
    folder.mkdir()
    with command_socket.listening(folder, "the daemon", lambda call: call.replies.put({"echo": call.body["word"]})):
        assert command_socket.ask(folder, "the daemon", {"word": "hello"}) == {"echo": "hello"}
    with pytest.raises(command_socket.NotRunningError, match='Start it with "the daemon"'):
        command_socket.ask(folder, "the daemon", {})


def test_a_state_folder_serves_one_process(tmp_path):
    with lock_folder(tmp_path, "one"), pytest.raises(UnavailableError, match="in use by another process"):
        lock_folder(tmp_path, "one")


def test_a_file_that_is_still_being_written_is_not_reported(tmp_path):
    watch = Watch([path := tmp_path / "schedule.toml"])
    looks = [watch.changed(), watch.changed()]
    for content in ("half", "half and the rest"):
        path.write_text(content)
        looks.append(watch.changed())
    assert [*looks, watch.changed(), watch.changed()] == [True, False, False, False, True, False]
