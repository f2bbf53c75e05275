import lynxbook
from tests.conftest import ROOT

SAMPLES = ROOT / "pcaps" / "samples"
CAPTURE, NBBO = SAMPLES / "lynx-simulated.pcap", SAMPLES / "lynx-simulated-nbbo.csv"


def test_the_samples_are_small_and_what_their_readme_makes(run, tmp_path):
    lines = (SAMPLES / "README.md").read_text().splitlines()
    (command,) = (line.split() for line in lines if line.startswith("lynxbook "))
    run(*command[1:], cwd=tmp_path)
    for sample in (CAPTURE, NBBO):
        made = tmp_path / "out" / "sample" / sample.name
        assert made.read_bytes() == sample.read_bytes(), "make them again, as their README says"
    assert CAPTURE.stat().st_size + NBBO.stat().st_size < 300_000


def test_the_sample_shows_every_tag_and_both_books():
    batches = list(lynxbook.batches(CAPTURE, nbbo=NBBO))

    def values(table, column):
        return {value for name, batch in batches if name == table for value in batch[column].to_pylist()}

    assert values("orders", "display_tag") >= {"constrained", "at_cap", "none", "unknown"}
    assert values("trades", "book") == {"visible", "midpoint"}
    assert values("midpoint", "state") == {"open", "closed", "halted", "no_midpoint"}
