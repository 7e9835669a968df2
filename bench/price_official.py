"""`cobre price` with its default settings, on each week whose official price is known.

January's first week starts from the policy that its third leaves.
"""

from __future__ import annotations

import argparse
from pathlib import Path

from weeks import priced


def main() -> None:
    """Print a row for each week."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path)
    parser.add_argument("work", type=Path)
    given = parser.parse_args()
    for week in ("august-1", "january-3", "january-1"):
        found = priced(given.cases, week, given.work / week.partition("-")[0], week)
        buses = ", ".join(
            f"{bus['bus']} {bus['price']:.0f} ({bus['low']:.0f} to {bus['high']:.0f})"
            for bus in found["prices"]
        )
        effort = f"{found['iterations']} | {found['seconds']:.0f} s | {found['peak_mb']:.0f} MB"
        print(f"| {week} | {found['verdict']} | {buses} | {effort} |", flush=True)


if __name__ == "__main__":
    main()
