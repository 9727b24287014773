import _thread
import threading

import pytest

from pymc_icar import _progress
from pymc_icar._parallel import ordered_map
from tests.short_fits import fit


@pytest.mark.parametrize(
    ("quiet_seconds", "enabled", "shown"),
    [(-1, True, True), (-1, False, False), (1e9, True, False)],
)
def test_only_long_work_shows_a_bar(quiet_seconds, enabled, shown, monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", quiet_seconds)
    with _progress.showing(enabled):
        assert list(_progress.track([1, 2, 3], "Counting")) == [1, 2, 3]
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


def test_ctrl_c_does_not_wait_for_native_work():
    release, finished = threading.Event(), threading.Event()

    def work():
        _thread.interrupt_main()
        release.wait(30)
        finished.set()

    with pytest.raises(KeyboardInterrupt):
        _progress.interruptible(work, "Waiting")
    assert not finished.is_set()
    release.set()


@pytest.mark.parametrize("enabled", [True, False])
@pytest.mark.parametrize("options", [{"engine": "sparse"}, {"spatial": "moran", "attractive": 5}])
def test_a_fit_and_its_results_obey_progressbar(enabled, options, monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", -1)
    result = fit(progressbar=enabled, **options)
    assert bool(capsys.readouterr().err) == enabled
    for read in (result.effects, result.predict, result.fitted, result.residuals):
        read()
        assert bool(capsys.readouterr().err) == enabled
    assert _progress.is_shown()


def test_worker_threads_show_no_bars_of_their_own():
    assert not _progress.interruptible(_progress.is_shown, "Waiting")
    assert not any(ordered_map(lambda _: _progress.is_shown(), range(3), 2))
