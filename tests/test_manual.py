"""Runs each page's `sh` and `python` blocks, in order, in an empty folder."""

import doctest
import json
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from cobre_core import timeline
from cobre_io import limits
from cobre_sddp.execution import chunks
from cobre_stochastic import levinson
from tests.io.fields import declared
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


def blocks(page, *languages):
    found = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)
    return [(language, code) for language, code in found if language in languages]


def shell(script, **variables):
    environment = os.environ | {"PATH": PATH} | variables
    return subprocess.run(["bash", "-c", script], env=environment, capture_output=True, text=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "sh", "python")], ids=lambda page: page.name
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for language, code in blocks(page, "sh", "python"):
        if language == "python":
            exec(code, {})
        else:
            done = shell(f"set -e\n{code}")
            assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_the_slurm_script_requeues_and_resumes(case, tmp_path, monkeypatch):
    case("tutorial").path.rename(tmp_path / "study")
    monkeypatch.chdir(tmp_path)
    ((_, script),) = blocks(ROOT / "docs/clusters.md", "bash")
    job = {"SLURM_JOB_ID": "9", "SLURM_CPUS_PER_TASK": "1"}
    scontrol = 'scontrol() { echo "$@"; }\n'
    signalled = """srun() {
        shift 2; coproc RUN { exec "$@" --iterations 100000; }
        pid=$RUN_PID; grep -q progress <&"${RUN[0]}"; kill -TERM $pid
        cat <&"${RUN[0]}" > /dev/null; wait $pid
    }\n"""
    first = shell(scontrol + signalled + script, **job)
    assert (first.returncode, first.stdout) == (5, "requeue 9\n")
    second = shell(scontrol + 'srun() { shift 2; "$@"; }\n' + script, **job)
    assert (second.returncode, "requeue" in second.stdout) == (0, False)
    metadata = json.loads((tmp_path / "runs/9/training/metadata.json").read_text())
    assert metadata["resumed_after_iteration"] > 0


def test_links_lead_somewhere():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
                slugs = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
                assert anchor in slugs, (page.name, file, anchor)


def test_the_listed_columns_keys_and_limits_are_current():
    page = runpy.run_path(ROOT / "docs/write_columns.py")["page"]()
    assert (ROOT / "docs/columns.md").read_text(encoding="utf-8") == page
    keys = runpy.run_path(ROOT / "docs/write_keys.py")["page"]()
    assert (ROOT / "docs/keys.md").read_text(encoding="utf-8") == keys
    for file, _, path in (field.partition(": ") for field in declared()):
        if file.endswith(".json") and not path.endswith("description"):
            key = re.findall(r"\w+", re.sub(r"\[\w+\]", "", path))[-1]
            assert f"`{key}`" in keys.split(f"## {file}\n")[1].split("\n## ")[0], path
    stated = (ROOT / "docs/case-format.md").read_text(encoding="utf-8").split("## Limits")[1]
    for name, value in vars(limits).items():
        if name.isupper() and isinstance(value, int):
            assert (f"{value // 2**20} MB" if "BYTES" in name else f"{value:,}") in stated, name


@pytest.mark.parametrize("module", [timeline, chunks, levinson])
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(module)
    assert failed == 0 < attempted
