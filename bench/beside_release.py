"""The works of `make bench`, run by this checkout and by another at the same time.

The other is run by this Python, with its own default method. Ours draws nominal paths, unless
`--auto` is given. Times are of whole commands on one thread, with compiled code cached.
"""

from __future__ import annotations

import argparse
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from decks import cut_deck
from timing import Run, ours, released, timed


class Work(NamedTuple):
    """A case under the folder of cases. With `scenarios`, its simulation is timed too."""

    case: str
    paths: int | None = None
    iterations: int | None = None
    scenarios: int | None = None
    stages: int | None = None


WORKS = {
    "decomp": Work("2026/decomp"),
    "decomp-boundary": Work("2026/decomp-boundary"),
    "newave-year": Work("2026/newave-year", 4, 4, 200),
    "newave": Work("2026/newave", 2, 3),
    "newave-0.18": Work("2026/newave-0.18", 4, 4, stages=12),
    "brazil-year": Work("brazil-year", 16, 12, 200),
    "brazil": Work("brazil", 4, 4),
    "four-subsystems": Work("four-subsystems", 4, 256),
    "53-months": Work("prices/newave-2025-08-53", 4, 30),
}


def both(release: Path, folder: Path, own_flags: list[str], *arguments: Any) -> list[Run]:
    """Our run, and the other release's."""
    commands = [
        ours(*arguments, "--threads", 1, "--output", folder / "ours", *own_flags),
        released(release, *arguments, "--threads", 1, "--output", folder / "other"),
    ]
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(timed, commands))


def main() -> None:
    """Print a row for each work: both times, and our time and bound over the other's."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path, help="the folder that has 2026/ and brazil-year")
    parser.add_argument("release", type=Path, help="a checkout of the other release")
    parser.add_argument("works", nargs="*", default=list(WORKS))
    parser.add_argument("--auto", action="store_true")
    options = parser.parse_args()
    own_flags = [] if options.auto else ["--set", "training.method.forward_paths=nominal"]
    with tempfile.TemporaryDirectory() as scratch:
        both(options.release, Path(scratch), [], "train", Path("cases/tutorial").resolve())
    for name in options.works:
        work, case = WORKS[name], options.cases.resolve() / WORKS[name].case
        with tempfile.TemporaryDirectory() as scratch:
            if work.stages:
                case = cut_deck(case, work.stages, Path(scratch, "cut"))
            size = ["--forward-passes", work.paths, "--iterations", work.iterations]
            steps = [("train", *size * bool(work.paths))]
            steps += [("simulate", "--scenarios", work.scenarios)] * bool(work.scenarios)
            for command, *flags in steps:
                new, old = both(options.release, Path(scratch), own_flags, command, case, *flags)
                row = f"| {command} {name} | {new.seconds:.1f} | {old.seconds:.1f} |"
                row += f" {new.seconds / old.seconds:.2f} |"
                if bound := new.data.get("lower_bound"):
                    row += f" {bound:.4g} | {bound / old.data['lower_bound']:.2f} |"
                print(row, flush=True)


if __name__ == "__main__":
    main()
