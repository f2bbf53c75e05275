"""A real Dask cluster and a real S3 server, each in processes of its own on loopback."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest

import lynxbook
from rebuild.dataset.store import Store
from tests.network import LOOPBACK, wait_until
from tests.rebuild.backfill.archive import DATES, capture, daily, rows, serial, traffic
from tests.rebuild.backfill.stalling import Stall

pytest.importorskip("distributed")
dask = pytest.importorskip("dask")
boto3 = pytest.importorskip("boto3")

SECOND_DAY = f"_manifests/venue=lynx/date={DATES[1]}"


@contextmanager
def serving(log, module, *arguments, env=None):
    with open(log, "w") as file:
        command = [sys.executable, "-m", module, *map(str, arguments)]
        process = subprocess.Popen(command, stdout=file, stderr=file, env=env, cwd=log.parent)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@contextmanager
def cluster(folder, stall):
    """The scheduler's address, and the two workers' processes."""
    address_file = folder / "scheduler.json"
    private = "--host", LOOPBACK, "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"
    private += "--scheduler-file", address_file
    worker = "dask", "worker", *private, "--nthreads", 1, "--no-nanny"
    with ExitStack() as stack:
        stack.enter_context(serving(folder / "scheduler.log", "dask", "scheduler", *private, "--port", 0))
        logs = [folder / f"worker{number}.log" for number in (1, 2)]
        workers = [stack.enter_context(serving(log, *worker, env=stall.environment)) for log in logs]
        for log in logs:
            wait_until(lambda: "Registered to" in log.read_text())  # noqa: B023
        yield json.loads(address_file.read_text())["address"], workers


@pytest.fixture(scope="module")
def s3_server(tmp_path_factory):
    log = tmp_path_factory.mktemp("s3") / "log"
    with serving(log, "moto.server", "-H", LOOPBACK, "-p", 0):
        yield wait_until(lambda: re.search(r"Running on (http://127\.0\.0\.1:\d+)\s", log.read_text()))[1]


@pytest.fixture
def bucket(s3_server, tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    settings = {
        "AWS_ENDPOINT_URL": s3_server,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": LOOPBACK,
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    s3 = boto3.Session().resource("s3", endpoint_url=s3_server)
    return s3.create_bucket(Bucket=re.sub("[^a-z0-9]", "", tmp_path.name))


def upload(bucket, files):
    for path in files:
        bucket.put_object(Key=f"in/{path.name}", Body=path.read_bytes())
    return f"s3://{bucket.name}/in", f"s3://{bucket.name}/out"


def keys(bucket, prefix):
    return [entry.key for entry in bucket.objects.filter(Prefix=prefix) if not entry.key.endswith("/")]


def rows_in(bucket, folder):
    """The rows, fetched by a different client from the one that wrote them."""
    for key in keys(bucket, "out/"):
        (folder / key).parent.mkdir(parents=True, exist_ok=True)
        (folder / key).write_bytes(bucket.Object(key).get()["Body"].read())
    return rows(folder / "out")


def convert_and_kill_a_worker(folder, inputs, out, while_stalled=lambda: None):
    stall = Stall(folder / "stall", SECOND_DAY)
    with ThreadPoolExecutor() as threads, cluster(folder, stall) as (address, workers):
        running = threads.submit(lynxbook.convert, inputs, out, scheduler=address)
        [victim] = [worker for worker in workers if worker.pid == stall.process_id()]
        while_stalled()
        victim.kill()
        assert [day.outcome for day in running.result(120).days] == ["written"] * 6
        assert victim.wait() == -signal.SIGKILL
        again = lynxbook.convert(inputs, out, scheduler=address)
        assert [day.outcome for day in again.days] == ["skipped"] * 6


def test_a_worker_killed_in_mid_task_changes_no_row(tmp_path, monkeypatch):
    daily(tmp_path / "data/in")
    monkeypatch.chdir(tmp_path / "data")  # which is not where the workers are
    convert_and_kill_a_worker(tmp_path, "in", "out")
    assert rows("out") == serial("in", tmp_path / "serial")
    assert not list(tmp_path.glob("data/out/_staging/*/*/*"))


def test_the_same_from_and_to_s3(tmp_path, bucket):
    def day_is_not_yet_finished():
        assert keys(bucket, f"out/trades/venue=lynx/date={DATES[1]}")
        assert not keys(bucket, f"out/{SECOND_DAY}")

    convert_and_kill_a_worker(tmp_path, *upload(bucket, daily(tmp_path / "in")), day_is_not_yet_finished)
    assert rows_in(bucket, tmp_path / "fetched") == serial(tmp_path / "in", tmp_path / "serial")
    assert not keys(bucket, "out/_staging")


def test_a_failed_overwrite_in_s3_leaves_the_old_day(tmp_path, bucket, monkeypatch):
    inputs, out = upload(bucket, daily(tmp_path / "in", 1, ["lynx"]))
    lynxbook.convert(inputs, out)
    before = rows_in(bucket, tmp_path / "before")
    assert lynxbook.convert(f"{inputs}/0.pcap", out).days[0].outcome == "skipped"
    upload(bucket, [capture(tmp_path / "in/0.pcap", traffic(DATES[0], shares=300))])
    move = Store.move

    def refuse_the_manifest(store, source, target):
        if target.endswith("manifest.json"):
            raise OSError("the server is gone")
        move(store, source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Store, "move", refuse_the_manifest)
        with pytest.raises(lynxbook.LynxbookError, match="the server is gone"):
            lynxbook.convert(inputs, out, overwrite=True)
    assert rows_in(bucket, tmp_path / "failed") == before
    assert not keys(bucket, "out/_staging")

    lynxbook.convert(inputs, out, overwrite=True)
    assert rows_in(bucket, tmp_path / "after") == serial(tmp_path / "in", tmp_path / "serial") != before


def test_a_scheduler_that_is_not_there(tmp_path):
    with socket.socket() as unused, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        unused.bind((LOOPBACK, 0))
        with pytest.raises(lynxbook.LynxbookError, match="Cannot reach the Dask scheduler"):
            lynxbook.convert(
                daily(tmp_path, 1), tmp_path / "out", scheduler=f"{LOOPBACK}:{unused.getsockname()[1]}"
            )
