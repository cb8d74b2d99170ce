"""The report's own logic, with small programs in place of its four parts."""

import sys

import pytest

from experiments import accelerator_report as report

# It ends the second time that it is started. The first time, it waits for a signal and saves.
RESUMING = """
import pathlib, signal, sys, time
saved = pathlib.Path(sys.argv[1])
signal.signal(signal.SIGTERM, lambda *_: (saved.touch(), sys.exit(143)))
print("resumed") if saved.exists() else time.sleep(600)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it needs SIGTERM")
def test_it_goes_past_a_failure_stops_in_time_and_resumes(tmp_path, monkeypatch):
    count = tmp_path / "count"
    parts = [
        report.Part("tests", "First", ["-c", f"print(1, file=open({str(count)!r}, 'a'))"]),
        report.Part("speed", "Second", ["-c", "raise SystemExit('no compiler')"]),
        report.Part("headline", "Third", ["-c", RESUMING, str(tmp_path / "saved")]),
        report.Part("paper", "Fourth", ["-c", "print('fine')"]),
    ]
    monkeypatch.setattr(report, "parts", lambda args: parts)
    monkeypatch.setattr(report, "DESCRIBE", "print('1 × Some card')")
    monkeypatch.setattr(report, "LEAST_SECONDS", 0)

    def run(seconds, *flags):
        minutes = (report.STOPPING_SECONDS + seconds) / 60
        words = ["--out", str(tmp_path / "out"), "--minutes", str(minutes), *flags]
        status = report.main(report.parser.parse_args(words))
        return status, (tmp_path / "out" / "report.md").read_text().split("## ")

    status, (title, first, second, third, fourth) = run(5)
    assert (status, title) == (1, "# hhf_jax on 1 × Some card\n\n")
    assert "done" in first and "failed" in second and "no compiler" in second
    assert "stopped early" in third and "not been run" in fourth
    status, (*_, third, fourth) = run(600, "--skip", "speed")
    assert (status, "resumed" in third, "fine" in fourth) == (0, True, True)
    assert count.read_text() == "1\n"
    with pytest.raises(SystemExit, match="cannot share"):
        run(600, "--rehearse")
