"""Running again, failures among good days, and local processes that die or are stopped."""

import gzip
import os
import shutil
import signal
import subprocess
import sys

import pytest

import lynxbook
from pcaps.files.inputs import Input
from tests.network import wait_until
from tests.rebuild.backfill.archive import DATES, at, capture, daily, noise, outcomes, rows, serial, traffic
from tests.rebuild.backfill.stalling import Stall
from tests.tables import manifest

SECOND_DAY = f"_manifests/venue=lynx/date={DATES[1]}"


@pytest.fixture
def folder(tmp_path):
    daily(tmp_path / "in", venues=["lynx"])
    return tmp_path / "in"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def states(summary):
    return [day.outcome for day in summary.days]


def failing(*arguments, **keywords):
    with pytest.raises(lynxbook.ConversionError) as raised:
        lynxbook.convert(*arguments, **keywords)
    return raised.value.summary


def start(stall, *arguments):
    command = [sys.executable, "-m", "lynxbook", "convert", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, env=stall.environment, text=True, start_new_session=True, **pipes)


def test_more_days_and_venues_can_be_added(folder, out):
    lynxbook.convert(folder, out)
    capture(folder / "later", traffic(DATES[3]))
    capture(folder / "omega", traffic(DATES[0], "omega"))
    assert states(lynxbook.convert(folder, out)) == ["skipped", "written", "skipped", "skipped", "written"]


def test_other_inputs_are_refused_for_their_day_alone(folder, out):
    lynxbook.convert(folder, out)
    before = rows(out)
    capture(folder / "1.pcap", traffic(DATES[1], shares=300))
    summary = failing(folder, out)
    assert states(summary) == ["skipped", "skipped"]
    [failure] = summary.failures
    assert (failure.venue, failure.date, failure.inputs) == ("lynx", DATES[1], [str(folder / "1.pcap")])
    assert "from other inputs. Use --overwrite" in failure.reason
    assert rows(out) == before

    lynxbook.convert(folder / "1.pcap", out, overwrite=True)
    assert {row["shares"] for row in rows(out)[f"trades/venue=lynx/date={DATES[1]}"]} == {300}


def test_other_options_are_refused(folder, out):
    lynxbook.convert(folder, out)
    failures = failing(folder, out, prices="float").failures
    assert ["with other options" in failure.reason for failure in failures] == [True] * 3
    with pytest.raises(lynxbook.LynxbookError, match=r"^\S+ already has lynx 2026-01-12"):
        lynxbook.convert(folder / "0.pcap", out, prices="float")


def test_what_is_missing_from_a_dataset_is_written_again(tmp_path, out):
    week = capture(tmp_path / "week", *map(traffic, DATES[:3]))
    lynxbook.convert(week, out)
    before = rows(out)
    shutil.rmtree(out / SECOND_DAY)
    next(out.glob(f"trades/*/date={DATES[2]}/*")).unlink()
    assert states(lynxbook.convert(week, out)) == ["skipped", "written", "written"]
    shutil.rmtree(out / "_receipts")
    assert states(lynxbook.convert(week, out)) == ["skipped"] * 3
    assert rows(out) == before


def test_a_bad_day_does_not_stop_the_others_in_its_file(tmp_path, out):
    week = capture(
        tmp_path / "week",
        *map(traffic, DATES[:3]),
        traffic(DATES[1], number=2, session="LYNXTEST", shares=300),
    )
    summary = failing([week, capture(tmp_path / "later", traffic(DATES[3]))], out)
    assert [day.date for day in summary.days] == [DATES[0], DATES[2], DATES[3]]
    assert [(f.date, "Two different feeds" in f.reason) for f in summary.failures] == [(DATES[1], True)]
    assert not any(str(DATES[1]) in partition for partition in rows(out))


def test_foreign_files_fail_only_if_named(folder, out):
    (folder / "README").write_text("Captures of January")
    capture(folder / "dns.pcap", noise(at(DATES[9], 12)))
    summary = lynxbook.convert(folder, out)
    assert (len(summary.days), len(summary.warnings)) == (3, 2)
    named = failing(list(folder.iterdir()), out)
    assert [failure.inputs for failure in named.failures] == [
        [str(folder / "README")],
        [str(folder / "dns.pcap")],
    ]


def test_missing_files_do_not_stop_the_others(folder, out):
    (folder / "link").symlink_to("nowhere")
    summary = failing([folder, out / "typo", f"file://{out}/slip"], out)
    assert states(summary) == ["written"] * 3
    assert ["No such file" in failure.reason for failure in summary.failures] == [True] * 3


def test_a_broken_file_fails_even_in_a_folder(folder, out):
    (folder / "cut.gz").write_bytes(gzip.compress((folder / "0.pcap").read_bytes())[:12])
    summary = failing(folder, out)
    assert states(summary) == ["written"] * 3
    assert "cut.gz" in summary.failures[0].reason


def test_a_day_that_may_lack_an_unreadable_file_is_not_complete(folder, out, monkeypatch):
    capture(folder / "1.pcap", traffic(DATES[1])[:50])
    capture(folder / "rest", traffic(DATES[1])[50:])
    blocks = Input.blocks

    def refuse_one(source, size, keep=False):
        if source.name.endswith("rest"):
            raise PermissionError(13, "Permission denied")
        return blocks(source, size, keep)

    with monkeypatch.context() as patch:
        patch.setattr(Input, "blocks", refuse_one)
        assert "Permission denied" in failing(folder, out).failures[0].reason
    assert [manifest(out, "lynx", day)["complete"] for day in DATES[:3]] == [True, False, True]
    assert states(lynxbook.convert(folder, out)) == ["skipped", "written", "skipped"]
    assert rows(out) == serial(folder, out.with_name("serial"))


def test_the_table_and_the_exit_status(folder, out, run):
    lynxbook.convert(folder / "0.pcap", out)
    (folder / "notes").write_text("hello")
    done = run("convert", *sorted(folder.iterdir()), "-o", out, "--jobs", 2, status=1)
    assert [line.split() for line in done.stdout.splitlines()[-5:]] == [
        ["-", "-", "failed", "-", "-", str(folder / "notes")],
        ["2026-01-12", "lynx", "skipped", "81", "0"],
        ["2026-01-13", "lynx", "written", "81", "0"],
        ["2026-01-14", "lynx", "written", "81", "0"],
        ["2", "written,", "1", "skipped,", "1", "failed"],
    ]
    assert "notes is neither a packet capture" in done.stderr


def test_progress_covers_all_the_tasks(folder, out):
    told = []
    lynxbook.convert(folder, out, progress=lambda *news: told.append(news))
    total = sum(path.stat().st_size for path in folder.iterdir())
    assert told == sorted(told)
    assert told[0][0] < total
    assert told[-1] == (total, total)


@pytest.mark.parametrize(
    "keywords", [{"jobs": 0}, {"jobs": 2, "scheduler": "127.0.0.1:1"}, {"scheduler": ""}]
)
def test_wrong_ways_to_run(folder, out, keywords):
    with pytest.raises(ValueError, match=r"--jobs|address"):
        lynxbook.convert(folder, out, **keywords)


def test_one_input_imports_nothing_for_running_in_parallel(folder, out):
    script = "import sys, lynxbook; lynxbook.convert(*sys.argv[1:], jobs=4); print(*sys.modules)"
    modules = subprocess.check_output(
        [sys.executable, "-c", script, folder / "0.pcap", out], text=True
    ).split()
    assert "rebuild.convert.conversion" in modules
    assert not {"dask", "distributed", "multiprocessing", "rebuild.backfill.process_pool"} & set(modules)


@pytest.mark.parametrize(
    ("deaths", "status", "counts"),
    [(1, 0, "3 written, 0 skipped, 0 failed"), (2, 1, "2 written, 0 skipped, 1 failed")],
)
def test_a_process_that_dies_costs_only_its_task(folder, out, tmp_path, deaths, status, counts):
    stall = Stall(tmp_path / "stall", SECOND_DAY, deaths)
    process = start(stall, folder, "-o", out, "--jobs", 2)
    for turn in range(deaths):
        os.kill(stall.process_id(turn), signal.SIGKILL)
    stdout, stderr = process.communicate(timeout=120)
    assert (process.returncode, stdout.splitlines()[-1]) == (status, counts)
    assert ("died 2 times" in stderr) == bool(status)
    if status:
        assert outcomes(lynxbook.convert(folder, out))[1] == (DATES[1], "lynx", "written")
    assert rows(out) == serial(folder, tmp_path / "serial")
    assert not (out / "_staging").exists()


@pytest.mark.parametrize(("send", "number"), [(os.killpg, signal.SIGINT), (os.kill, signal.SIGKILL)])
def test_workers_stop_and_clear_up_with_their_parent(folder, out, tmp_path, send, number):
    stall = Stall(tmp_path / "stall", SECOND_DAY)
    process = start(stall, folder, "-o", out, "--jobs", 2)
    stall.process_id()
    wait_until(lambda: (out / f"_manifests/venue=lynx/date={DATES[0]}/manifest.json").exists())
    send(process.pid, number)
    _, stderr = process.communicate(timeout=60)  # the workers hold stderr open until they end
    assert process.returncode != 0
    assert "Traceback" not in stderr
    assert not list(out.glob(f"*/*/date={DATES[1]}/*"))
    assert states(lynxbook.convert(folder, out))[:2] == ["skipped", "written"]
