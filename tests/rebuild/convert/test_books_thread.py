import gc

import pytest

import lynxbook
from itch.handler.handler import FeedHandler
from rebuild import pipeline
from rebuild.convert import books_thread
from rebuild.pipeline import Rebuilder
from tests.tables import manifest

SAMPLE = "pcaps/samples/lynx-simulated"


@pytest.fixture
def convert(request, tmp_path, monkeypatch):
    monkeypatch.chdir(request.config.rootpath)
    monkeypatch.setattr(pipeline, "STEP", 3)

    def convert(name, fewest_messages, has_rows_thread=True, tables="default,depth"):
        monkeypatch.setattr(books_thread, "FEWEST_MESSAGES", fewest_messages)
        monkeypatch.setattr(books_thread, "CORES", 4 if has_rows_thread else 1)
        lynxbook.convert(f"{SAMPLE}.pcap", tmp_path / name, nbbo=f"{SAMPLE}-nbbo.csv", tables=tables)
        return {
            path.relative_to(tmp_path / name): path.read_bytes()
            for path in tmp_path.glob(f"{name}/**/*.parquet")
        }

    return convert


@pytest.mark.parametrize("tables", ["default,depth,levels", "default,snapshots,raw"])
def test_the_files_are_the_same_bytes_on_any_number_of_threads(convert, tmp_path, tables):
    inline = convert("one", 10**9, False, tables)
    assert convert("two", 1, False, tables) == convert("three", 1, True, tables) == inline
    assert manifest(tmp_path / "three")["tables"]["orders"]["rows"] > 500


@pytest.mark.parametrize("stage", ["_publish", "_write"], ids=["books", "rows"])
def test_an_error_on_a_thread_fails_the_day(convert, tmp_path, monkeypatch, stage):
    def fail(*arguments):
        raise lynxbook.LynxbookError("too many orders")

    monkeypatch.setattr(Rebuilder, stage, fail)
    with pytest.raises(lynxbook.LynxbookError, match="too many orders"):
        convert("out", 1)
    assert not list(tmp_path.glob("out/_manifests/*/*/manifest.json"))


def test_a_finished_pass_keeps_no_buffers_for_the_garbage_collector(convert, request):
    """Or a long backfill's memory grows from day to day."""
    gc.collect()
    gc.disable()
    request.addfinalizer(gc.enable)
    before = sum(type(each) is FeedHandler for each in gc.get_objects())
    convert("out", 1)
    assert sum(type(each) is FeedHandler for each in gc.get_objects()) == before
