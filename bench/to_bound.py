"""The time to reach another release's bound, and what the two policies then cost.

The other release is a checkout, run by this Python at the same time as we are. Both policies are
assessed here on the same paths, and on the record if the case has one.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from timing import ours, timed

from cobre_cli import Study

_OTHER = "import sys; sys.path[0] = sys.argv.pop(1); from cobre_cli.main import main; main()"


def main() -> None:
    """Print a line for each."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", type=Path)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--iterations", type=int, default=48)
    parser.add_argument("--paths", type=int, default=512, help="to assess on")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(1) as pool:

        def train(name: str, iterations: int) -> list[object]:
            flags = ("--output", Path(scratch, name), "--threads", 1, "--iterations", iterations)
            own = ours("train", options.case, *flags)
            other = [sys.executable, "-c", _OTHER, options.checkout, *own[3:]]
            return other if name == "other" else own

        list(pool.map(timed, [train("other", 1), train("own", 1)]))
        started = pool.submit(timed, train("other", options.iterations))
        study = Study.load(options.case, output=Path(scratch, "whole"), threads=1)
        bounds = [row.lower_bound for row in study.train(iterations=options.iterations)]
        target = started.result().data["lower_bound"]
        needed = next((k + 1 for k, bound in enumerate(bounds) if bound >= target), len(bounds))
        started = pool.submit(timed, train("other", options.iterations))
        runs = {"own": timed(train("own", needed)), "other": started.result()}
        for name, run in runs.items():
            found = study.assess(
                policy=Path(scratch, name),
                paths=options.paths,
                history=any(options.case.glob("scenarios/inflow_history.*")),
                write=False,
            )
            print(
                f"{name}: {run.seconds:.1f} s, {run.data['iterations']} iterations, "
                f"bound {run.data['lower_bound']:.4e}, "
                f"policy {found['policy_cost']:.4e} +- {found['half_width']:.1e}, "
                f"on the record {(found.get('history') or {}).get('mean_cost')}"
            )


if __name__ == "__main__":
    main()
