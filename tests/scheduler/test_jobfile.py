from datetime import UTC, datetime, timedelta

import pytest

from bicore_db import BicoreError
from bicore_db.scheduler import jobfile, triggers

DRAIN = 'task = "drain"\nevery = "1s"\n'


def read(folder, job, top='database = "shop.duckdb"'):
    (folder / "jobs.toml").write_text(f"{top}\n[[job]]\n{job}")
    return jobfile.read(folder / "jobs.toml")


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (DRAIN + 'spol = "in"', "job 1: unknown key 'spol'; did you mean 'spool'"),
        (DRAIN + "repair = true", "unknown key 'repair'"),
        (DRAIN + "spool = 3", "spool must be text"),
        (DRAIN + "settle = -1", "settle must be"),
        (DRAIN + "watch = [3, 3]", "watch must list pairs"),
        (DRAIN + 'cron = "* * * * *"', "exactly one trigger"),
        (DRAIN + 'name = "a"\n[[job]]\nname = "a"\n' + DRAIN, "job 2: an earlier job has the name"),
        (DRAIN + "spool = incoming", "line 5"),
        ('task = "drain"', "exactly one trigger"),
        ('tsak = "drain"', "did you mean 'task'"),
        ('every = "1s"', "'task' is missing"),
        ('task = "vacuum"\nevery = "1s"', "'vacuum'"),
        ('task = "drain"\nevery = "5"', "every must be a length of time.*'5'"),
        ('task = "drain"\nevery = "0s"', "every must be"),
        ('task = "drain"\nevery = "1 month"', "every must be"),
        ('task = "drain"\ncron = "0 3 * *"', "five fields"),
        ('task = "drain"\ncron = "0 24 * * *"', "the hour '24'"),
        ('task = "drain"\ncron = "*/0 * * * *"', "the minute"),
        ('task = "drain"\ncron = "0 0 * * 5-2"', "backwards"),
        ('task = "drain"\ncron = "0 0 30 feb *"', "no day that exists"),
        ('task = "expire"\nevery = "1s"', "'window' is missing"),
        ('task = "expire"\nevery = "1s"\nwindow = "long"', "window must be"),
        ('task = "sync"\nevery = "1s"', "sync takes"),
        ('task = "sync"\nevery = "1s"\ntable = "t"\nurl = "${NO_SUCH_URL}"', "NO_SUCH_URL"),
        ('task = "snapshot"\nevery = "1s"\npath = "./shop.duckdb"', "the database itself"),
    ],
)
def test_a_mistake_in_a_job_is_named(tmp_path, job, message):
    with pytest.raises(BicoreError, match=message):
        read(tmp_path, job)


@pytest.mark.parametrize(
    ("top", "message"),
    [
        ("", "'database' is missing"),
        ('databse = "a"', "did you mean 'database'"),
        ('database = "a"\ntimezone = "Mars/Olympus"', "unknown timezone"),
        ('database = "a"\nthreads = 0', "threads must be"),
    ],
)
def test_a_mistake_above_the_jobs_is_named(tmp_path, top, message):
    with pytest.raises(BicoreError, match=message):
        read(tmp_path, DRAIN, top)


def test_paths_lie_beside_the_file_and_secrets_come_from_the_environment(tmp_path, monkeypatch):
    monkeypatch.setenv("SECRET", "p@ss")
    sync = '[[job]]\ntask = "sync"\nevery = "1h30m"\ntable = "t"\nurl = "{}"\n'.format
    jobs = DRAIN + 'spool = "in"\n' + sync("sqlite:///a.db") + sync("mysql://me:${SECRET}@/shop")
    file = read(tmp_path, jobs, 'database = "shop.duckdb"\nwatch = [[2, 3]]')
    assert file.database == tmp_path / "shop.duckdb"
    assert [job.name for job in file.jobs] == ["drain", "sync", "sync-3"]
    assert file.jobs[0].options == {"spool": tmp_path / "in", "watch": [(2, 3)]}
    assert file.jobs[1].when == timedelta(minutes=90)
    urls = [job.options["url"] for job in file.jobs[1:]]
    assert urls == [f"sqlite:///{tmp_path}/a.db", "mysql://me:p%40ss@/shop"]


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
    ],
)
def test_days_count_as_in_cron(text, days):
    trigger, at, fired = triggers.cron(text, UTC), datetime(2024, 9, 1, tzinfo=UTC), []
    for _ in days:
        fired.append(trigger.get_next_fire_time(None, at))
        at = fired[-1] + timedelta(seconds=1)
    assert [time.day for time in fired] == days


def test_cron_follows_the_files_timezone(tmp_path):
    top = 'database = "a"\ntimezone = "Asia/Tokyo"'
    (job,) = read(tmp_path, 'task = "verify"\ncron = "30 9 * * *"', top).jobs
    midnight = datetime(2024, 9, 1, tzinfo=UTC)
    assert job.when.get_next_fire_time(None, midnight) == midnight + timedelta(minutes=30)
