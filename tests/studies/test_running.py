import csv
import os
import subprocess
import sys
import time

import distributed
import psutil
import pytest

import fusionnet
from fusionnet import InputError
from fusionnet.studies.design import load_design
from fusionnet.studies.running import conduct

STUDY = """
scenario = "ring-tracking"
seeds = 10
[set]
duration = 1.5
loss = 0.2
[grid]
rule = ["split-ci", "naive"]
topology = ["ring", "random"]
"""


def untimed(folder):
    with (folder / "results.csv").open(newline="") as file:
        return [row | {"wall_seconds": ""} for row in csv.DictReader(file)]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """The study file, and the folder of its undisturbed local run."""
    folder = tmp_path_factory.mktemp("study")
    (folder / "study.toml").write_text(STUDY)
    result = fusionnet.study(folder / "study.toml", out=folder / "local", workers=2)
    assert (len(result.rows), result.failed) == (40, [])
    return folder / "study.toml", folder / "local"


@pytest.mark.realtime
def test_a_killed_study_leaves_no_process_and_resumes_to_the_same_rows(
    reference, command, tmp_path
):
    file, local = reference
    journal = tmp_path / "out/journal.jsonl"
    arguments = ["study", str(file), "--out", str(tmp_path / "out"), "--workers", "1"]
    with subprocess.Popen([sys.executable, "-m", "fusionnet", *arguments]) as process:
        try:
            wait_until(lambda: journal.exists() and journal.read_text().count('"key"') >= 5)
            children = psutil.Process(process.pid).children(recursive=True)
        finally:
            process.kill()
    alive = psutil.wait_procs(children, timeout=10)[1]
    assert [child for child in alive if child.status() != psutil.STATUS_ZOMBIE] == []
    journal.write_text(journal.read_text()[:-20])
    kept = journal.read_text().count("}}")
    assert 0 < kept < 40
    result = command(*arguments)
    assert f"{kept} runs are taken from" in result.error
    assert untimed(tmp_path / "out") == untimed(local)


@pytest.mark.realtime
def test_a_cluster_that_loses_a_worker_gives_the_same_rows(reference, tmp_path):
    file, local = reference
    quiet = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **quiet) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim = psutil.Process(min(client.run(os.getpid).values()))
        conduct(
            load_design(file),
            tmp_path,
            cluster=cluster.scheduler_address,
            progress=lambda done: done == 10 and victim.kill(),
        )
        assert not victim.is_running()
    assert untimed(tmp_path) == untimed(local)


@pytest.mark.realtime
def test_another_studys_folder_is_not_taken_over(reference):
    _, local = reference
    before = untimed(local)
    with pytest.raises(InputError, match="another study"):
        fusionnet.study({"scenario": "rumour"}, out=local)
    assert untimed(local) == before


def test_runs_that_raise_or_kill_their_process_do_not_end_the_study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "broken.py").write_text(
        "import os\ndef raises(*estimates): 1 / 0\ndef dies(*estimates): os._exit(9)\n"
    )
    rules = ["broken:raises", "broken:dies", "ci"]
    result = fusionnet.study({"scenario": "rumour", "grid": {"rule": rules}}, workers=1)
    assert [row["error"] for row in result.rows] == [
        "ZeroDivisionError: division by zero",
        "the process that ran it died",
        None,
    ]
