import _thread
import signal
import threading

import pytest

from pymc_icar import _progress


@pytest.mark.parametrize(
    ("quiet_seconds", "enabled", "shown"),
    [(-1, True, True), (-1, False, False), (1e9, True, False)],
)
def test_only_long_work_shows_a_bar(quiet_seconds, enabled, shown, monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", quiet_seconds)
    assert list(_progress.track([1, 2, 3], "Counting", enabled)) == [1, 2, 3]
    assert ("Counting" in capsys.readouterr().err) == shown


def test_a_notebook_without_widgets_gets_a_line_that_is_wiped(monkeypatch, capsys):
    monkeypatch.setattr("rich.console._is_jupyter", lambda: True)
    monkeypatch.setattr(_progress, "find_spec", lambda name: None)
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", -1)
    list(_progress.track([1, 2], "Counting"))
    assert capsys.readouterr().out.split("\r") == [
        "",
        "Counting 50%",
        "Counting 100%",
        13 * " ",
        "",
    ]


def test_ctrl_c_does_not_wait_for_native_work(request):
    # A shell starts its background jobs with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    release, finished = threading.Event(), threading.Event()

    def work():
        _thread.interrupt_main()
        release.wait(30)
        finished.set()

    with pytest.raises(KeyboardInterrupt):
        _progress.interruptible(work, "Waiting", False)
    assert not finished.is_set()
    release.set()
