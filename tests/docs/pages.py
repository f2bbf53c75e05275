"""The code blocks of the pages under docs/, and a shell to type them into."""

import re
import subprocess
import sys

import duckdb

from tests.conftest import ROOT


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def typed(page):
    """Runs each of the page's shell blocks in the current folder, and gives what each printed."""
    prelude = f'lynxbook() {{ "{sys.executable}" -m lynxbook "$@"; }}\n'
    return [
        subprocess.check_output(["bash", "-ec", prelude + script], text=True, timeout=300)
        for script in blocks(page, "sh")
    ]


def query(page):
    (text,) = blocks(page, "sql")
    return duckdb.sql(text).fetchall()
