"""Editable copies of cases, and ways to run them."""

import json
import shutil
import subprocess
import sys
from contextlib import contextmanager
from datetime import date, timedelta
from pathlib import Path

import polars as pl

from cobre_cli import Study

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
CONFORMANCE = DATA / "conformance"
OPTIMA = {
    name: entry["optimum"]
    for name, entry in json.loads((CONFORMANCE / "expected.json").read_text()).items()
}
COBRE = [sys.executable, "-m", "cobre_cli"]
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"


class Case:
    """A copy of a conformance case or of one of `cases/`."""

    def __init__(self, name, path, layout="0.9"):
        own = ROOT / "cases" / name
        source = own if own.is_dir() else CONFORMANCE / f"layout-{layout}" / name
        self.path = Path(shutil.copytree(source, path, ignore=shutil.ignore_patterns("output")))
        self.output = self.path / "output"

    @contextmanager
    def edit(self, file):
        document = json.loads((self.path / file).read_text())
        yield document
        self.put(file, document)

    def put(self, file, document):
        (self.path / file).parent.mkdir(exist_ok=True)
        (self.path / file).write_text(json.dumps(document, default=str))

    def table(self, stem):
        csv = self.path / f"{stem}.csv"
        return pl.read_csv(csv) if csv.exists() else pl.read_parquet(csv.with_suffix(".parquet"))

    def remove(self, stem):
        for path in self.path.glob(f"{stem}.*"):
            path.unlink()

    def put_table(self, stem, rows):
        self.remove(stem)
        (self.path / stem).parent.mkdir(exist_ok=True)
        pl.DataFrame(rows).write_parquet(self.path / f"{stem}.parquet")

    def study(self, overrides=None, **options):
        return Study.load(self.path, overrides=overrides, **{"threads": 1, **options})

    def bound(self, overrides=None, iterations=None, **options):
        return list(self.study(overrides, **options).train(iterations=iterations))[-1].lower_bound


def cobre(*arguments, ranks=None, **options):
    """Run a command: its exit code, the JSON lines of its stdout, and its stderr."""
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks else []
    command = [*launcher, *COBRE, *map(str, arguments), "--output-format", "json-lines"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    return (
        done.returncode,
        [json.loads(line) for line in done.stdout.splitlines() if line[:1] == "{"],
        done.stderr,
    )


def month_starts(year, month, count, step=1):
    return [date(year + (m := month - 1 + i * step) // 12, m % 12 + 1, 1) for i in range(count + 1)]


def week_starts(first, count):
    return [first + timedelta(weeks=i) for i in range(count + 1)]


def untimed(frame):
    return frame.select(name for name in frame.columns if not name.startswith("time_"))
