import subprocess
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest
from apscheduler.schedulers.background import BackgroundScheduler

import bicore_db
from tests.scheduler.processes import COMMAND, python

# Clocks that change at 02:00, at midnight, by half an hour, at 02:45, by two hours, and never.
ZONES = ["Europe/Oslo", "America/New_York", "America/Santiago", "America/Havana"]
ZONES += ["Australia/Lord_Howe", "Pacific/Chatham", "Antarctica/Troll", "Asia/Tokyo"]
MINUTE = timedelta(minutes=1)


def job_file(folder, cron, zone=None):
    top = f'timezone = "{zone}"' if zone else ""
    job = f'job = [{{task = "drain", cron = "{cron}"}}]'
    (folder / "jobs.toml").write_text(f'database = "a.duckdb"\n{top}\n{job}')
    return folder / "jobs.toml"


def runs(folder, cron, zone, start=(2025, 1, 1), stop=(2026, 1, 1)):
    """Return the times of a job's runs in UTC, by asking its trigger as the scheduler does."""
    (job,) = bicore_db.add_jobs(BackgroundScheduler(timezone=UTC), job_file(folder, cron, zone))
    now, stop = (datetime(*day, tzinfo=ZoneInfo(zone)).astimezone(UTC) for day in (start, stop))
    times, last = [], None
    while (last := job.trigger.get_next_fire_time(last, now)) < stop:
        times.append(last.astimezone(UTC))
        assert times[-1] >= now
        now = times[-1] + timedelta(seconds=1)
    return times


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize("at", [(0, 0), (1, 45), (2, 15), (2, 30), (3, 0), (23, 30)])
def test_a_set_time_runs_once_on_every_day_of_the_year(tmp_path, zone, at):
    times = runs(tmp_path, "@daily" if at == (0, 0) else f"{at[1]} {at[0]} * * *", zone)
    assert len(times) == 365
    for day, run in enumerate(times):
        before, then = (t.astimezone(ZoneInfo(zone)) for t in (run - MINUTE, run))
        wanted = datetime(2025, 1, 1, *at) + timedelta(day)
        assert before.replace(tzinfo=None) < wanted <= then.replace(tzinfo=None)
        assert not then.fold


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize("cron", ["*/30 * * * *", "0,30 0-23 * * *"])
@pytest.mark.slow
def test_a_schedule_for_every_hour_keeps_its_pace_all_year(tmp_path, zone, cron):
    assert {b - a for a, b in pairwise(runs(tmp_path, cron, zone))} == {30 * MINUTE}


@pytest.mark.parametrize(
    ("text", "days"),  # September 2024 starts on a Sunday
    [
        ("0 3 * * 0", [1, 8, 15]),
        ("0 3 * * 7", [1, 8, 15]),
        ("@weekly", [1, 8, 15]),
        ("0 3 * * 1-5", [2, 3, 4, 5, 6, 9]),
        ("0 3 * * 0-2", [1, 2, 3, 8]),
        ("0 3 * * FRI-sun", [1, 6, 7, 8, 13]),
        ("0 3 * * */2", [1, 3, 5, 7, 8]),
        ("0 3 4,10 sep mon", [2, 4, 9, 10, 16]),
        ("0 3 */2 * mon", [9, 23]),
        ("0 3 31 9 mon", [2, 9]),
        ("0 3 20/5 * *", [20, 25, 30]),
    ],
)
def test_days_count_as_in_cron(tmp_path, text, days):
    times = runs(tmp_path, text, "UTC", (2024, 9, 1), (2024, 10, 1))
    assert [run.day for run in times[: len(days)]] == days


@pytest.mark.parametrize(
    ("nickname", "fields"),
    [("@midnight", "0 0 * * *"), ("@annually", "0 0 1 1 *"), (" @Monthly ", "0 0 1 * *")],
)
def test_a_nickname_stands_for_its_fields(tmp_path, nickname, fields):
    assert runs(tmp_path, nickname, "UTC") == runs(tmp_path, fields, "UTC") != []


def test_a_nickname_that_is_no_time_is_refused_with_the_others(tmp_path):
    with pytest.raises(
        bicore_db.BicoreError, match=r"'@reboot' is no schedule.* @hourly.*use every"
    ):
        runs(tmp_path, "@reboot", "UTC")


def test_a_rare_day_is_found(tmp_path):
    times = runs(tmp_path, "0 0 29 2 */7", "UTC", stop=(2061, 1, 1))
    assert [run.year for run in times] == [2032, 2060]


@pytest.mark.parametrize(
    ("zone", "expected"),
    [
        ("UTC0", "02:30"),
        ("JST-9", "17:30"),
        ("CET-1CEST,M3.5.0,M10.5.0/3", "01:00"),
        ("Europe/Oslo", "01:00"),
    ],
)
@pytest.mark.slow
def test_the_machines_zone_may_be_written_in_any_form(tmp_path, monkeypatch, zone, expected):
    monkeypatch.setenv("TZ", zone)
    path = job_file(tmp_path, "30 2 * * *")
    code = """if True:
        import sys, bicore_db
        from datetime import UTC, datetime
        from apscheduler.schedulers.background import BackgroundScheduler
        (job,) = bicore_db.add_jobs(BackgroundScheduler(timezone=UTC), sys.argv[2])
        run = job.trigger.get_next_fire_time(None, datetime(2025, 3, 30, tzinfo=UTC))
        print(f"{run.astimezone(UTC):%H:%M}")\n"""
    assert (
        subprocess.check_output(python(code + COMMAND, "run", path, "--once"), text=True).strip()
        == expected
    )
