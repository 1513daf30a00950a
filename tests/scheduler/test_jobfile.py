import subprocess
from datetime import timedelta
from typing import Literal

import pytest

from bicore_db import BicoreError
from bicore_db.scheduler import jobfile
from bicore_db.types import PathLike
from tests.scheduler.processes import COMMAND, python

DRAIN = 'task = "drain"\nevery = "1s"\n'
SYNC = 'task = "sync"\nevery = "1s"\nsource = "edges.csv"\n'


def read(folder, job, top='database = "shop.duckdb"'):
    (folder / "jobs.toml").write_text(f"{top}\n[[job]]\n{job}")
    return jobfile.read(folder / "jobs.toml")


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (DRAIN + 'spol = "in"', "job 1: unknown key 'spol'; did you mean 'spool'"),
        (DRAIN + "repair = true", "unknown key 'repair'"),
        (DRAIN + "spool = 3", "spool has a wrong value: Expected `str`, got `int`"),
        (DRAIN + "settle = -1", "settle must be"),
        (DRAIN + "watch = [3, 3]", "watch has a wrong value: Expected `array`"),
        (DRAIN + "watch = [[3]]", "watch must list pairs"),
        (DRAIN + 'cron = "* * * * *"', "exactly one trigger"),
        (DRAIN + 'name = "a"\n[[job]]\nname = "a"\n' + DRAIN, "job 2: an earlier job has the name"),
        (f'{DRAIN}name = "drain-3"\n[[job]]\n{DRAIN}[[job]]\n{DRAIN}', "job 3: an earlier job"),
        (DRAIN + 'spool = "in"\nop = "put"', "op must be one of"),
        (DRAIN + "spool = incoming", "line 5"),
        ('task = "drain"', "exactly one trigger"),
        ('tsak = "drain"', "task must be one of compact, drain"),
        ('task = "vacuum"\nevery = "1s"', "'vacuum'"),
        ('task = "drain"\nevery = "5"', "every must be a length of time.*'5'"),
        ('task = "drain"\nevery = "0s"', "every must be"),
        ('task = "drain"\nevery = "1 month"', "every must be"),
        ('task = "drain"\ncron = "0 3 * *"', "five fields"),
        ('task = "drain"\ncron = "0 0 3 * * *"', "five fields"),
        ('task = "drain"\ncron = "0 24 * * *"', "Bad hour"),
        ('task = "drain"\ncron = "*/0 * * * *"', "Bad minute"),
        ('task = "drain"\ncron = "0 0 * * 5-2"', "Bad day-of-week"),
        ('task = "drain"\ncron = "0 0 30 feb *"', "Bad day-of-month"),
        ('task = "expire"\nevery = "1s"', "give window=, min_weight= or both"),
        ('task = "expire"\nevery = "1s"\nwindow = "long"', "window must be"),
        ('task = "expire"\nevery = "1s"\nwindow = "1d"\nnow = 2024-01-01', "unknown key 'now'"),
        ('task = "sync"\nevery = "1s"', "sync takes"),
        (SYNC + 'duplicates = "lsat"', "duplicates must be one of"),
        (SYNC + 'seperator = ";"', "unknown key 'seperator'"),
        (SYNC + "skip = true", "skip has a wrong value: Expected `int`"),
        (SYNC + "weight = 1.5", "weight has a wrong value"),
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
        ('database = "a"\nthreads = 0', "threads has a wrong value: Expected `int` >= 1"),
        ('database = "a"\ntimeout = nan', "timeout has a wrong value"),
    ],
)
def test_a_mistake_above_the_jobs_is_named(tmp_path, top, message):
    with pytest.raises(BicoreError, match=message):
        read(tmp_path, DRAIN, top)


def test_a_column_goes_by_name_or_position_or_is_left_out(tmp_path):
    (job,) = read(tmp_path, SYNC + 'upper = "who"\nlower = 2\nweight = false').jobs
    assert [job.options[role] for role in ("upper", "lower", "weight")] == ["who", 2, False]


@pytest.mark.parametrize("task", jobfile.TASKS)
def test_every_key_of_every_task_refuses_a_table(tmp_path, task):
    job = f'task = "{task}"\nevery = "1s"\n'
    with pytest.raises(BicoreError, match="the keys are") as unknown:
        read(tmp_path, job + "zzz = 1")
    for key in set(unknown.value.remedy.removeprefix("the keys are ").split(", ")) - {
        "task",
        "every",
    }:
        with pytest.raises(BicoreError, match=f"job 1: {key} "):
            read(tmp_path, f"{job}{key} = {{a = 1}}")


def test_a_new_task_takes_its_keys_from_its_signature(tmp_path, monkeypatch):
    def export(graph, target: PathLike, *, form: Literal["csv", "json"] = "csv", top: int = 10):
        pass

    monkeypatch.setitem(jobfile.TASKS, "export", export)
    text = 'task = "export"\nevery = "1d"\n'
    (job,) = read(tmp_path, text + 'target = "out"\ntop = 3').jobs
    assert job.options == {"target": tmp_path / "out", "top": 3}
    for options, message in [
        ("", "'target' is missing"),
        ('target = "out"\nform = "xml"', "form must be one of csv, json"),
        ('target = "out"\ntop = "3"', "top has a wrong value"),
    ]:
        with pytest.raises(BicoreError, match=message):
            read(tmp_path, text + options)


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
    ("text", "message"),
    [
        ("timeout = " + "9" * 400, "timeout has a wrong value"),
        ("threads = 0x" + "f_" * 5000 + "f", "threads has a wrong value"),
        ("watch = " + "[" * 100_000 + "]" * 100_000, "as TOML"),
        ("watch = " + "[\n" * 400 + "]" * 400, "watch must list pairs"),
        ("watch = " + "{a = " * 5000, "as TOML"),
        ("a" + '."b"' * 200_000 + " = 1", "limit of 32 parts"),
        ("#" * (1 << 20), "limit of 1 MiB"),
        ('job = [{task = "drain", every = "' + "9" * 900_000 + '"}]', "every must be"),
        ('job = [{task = "drain", cron = "' + "9" * 900_000 + ' * * * *"}]', "is no schedule"),
        ("name = " + '"\\' * 400_000, "as TOML"),
    ],
    ids=lambda text: text[:24],
)
@pytest.mark.slow
def test_a_huge_job_file_is_refused_in_a_line_and_little_memory(tmp_path, text, message):
    pytest.importorskip("resource")
    job = "" if "job" in text else f"[[job]]\n{DRAIN}"
    (tmp_path / "jobs.toml").write_text(f'database = "a"\n{text}\n{job}')
    limits = """if True:
        import os, resource
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
        resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
        resource.setrlimit(resource.RLIMIT_CPU, (60, 60))\n"""
    command = python(limits + COMMAND, "run", tmp_path / "jobs.toml", "--once")
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 1 and message in result.stderr
    assert result.stderr.count("\n") == 1 and len(result.stderr) < 1000


@pytest.mark.parametrize(
    ("database", "more", "what"),
    [
        ("in/a.duckdb", 'spool = "in"', "the database"),
        ("in/a.duckdb", 'spool = "link"', "the database"),
        ("in/a.duckdb", 'spool = "."', "the job file"),
        (
            "a",
            'spool = "in"\n[[job]]\ntask = "snapshot"\nevery = "1d"\npath = "in/b"',
            "a snapshot",
        ),
        ("a", 'spool = "in"\n[[job]]\ntask = "sync"\nevery = "1d"\nsource = "in/b"', "a source"),
    ],
)
def test_a_spool_must_hold_none_of_the_other_files(tmp_path, database, more, what):
    (tmp_path / "in").mkdir()
    (tmp_path / "link").symlink_to("in")
    with pytest.raises(BicoreError, match=f"holds {what}.*a folder of its own"):
        read(tmp_path, DRAIN + more, f'database = "{database}"')


def test_path_that_the_locale_cannot_spell_is_refused(tmp_path, monkeypatch):
    path = tmp_path / "jobs.toml"
    path.write_text('database = "gráf.duckdb"\n[[job]]\ntask = "verify"\nevery = "1m"\n', "utf-8")
    monkeypatch.setattr("os.fsencode", lambda name: str(name).encode("ascii"))
    with pytest.raises(BicoreError, match="cannot spell the path 'gráf"):
        jobfile.read(path)
