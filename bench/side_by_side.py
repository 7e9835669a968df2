"""Runs a case with us and with cobre-python at the same time, one thread each.

Times are of whole commands, with our compiled code cached. Our command repeats while the peer
runs, up to three times, and the median counts.
"""

from __future__ import annotations

import argparse
import json
import shutil
import statistics
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from timing import ours, timed

_PEER = """
import cobre, json, sys
case, output, overrides = sys.argv[1:]
result = cobre.run.run(case, output_dir=output, threads=1, config_overrides=json.loads(overrides))
print(json.dumps({"data": {"lower_bound": result["lower_bound"]}}))
"""
_REPEATS = 3


def make_variant(case: Path, variant: str, unchanged: list[int], copy: Path) -> Path:
    """A copy of a case with chronological blocks, or with computed FPHA wherever data allow."""
    shutil.copytree(
        case, copy, copy_function=shutil.copyfile, ignore=shutil.ignore_patterns("output")
    )
    for folder in (copy, *filter(Path.is_dir, copy.iterdir())):
        folder.chmod(0o755)
    names = ("stages.json", "system/hydros.json", "system/hydro_production_models.json")
    stages, hydros, models = documents = [json.loads((copy / name).read_text()) for name in names]
    for stage in stages["stages"] if variant == "chronological" else ():
        stage["block_mode"] = "chronological"
    by_id = {model["hydro_id"]: model for model in models["production_models"]}
    for plant in hydros["hydros"] if variant == "fpha" else ():
        specific, limits = plant.get("specific_productivity_mw_per_m3s_per_m"), plant["generation"]
        if (
            specific
            and plant["id"] not in unchanged
            and plant.get("tailrace")
            and limits["max_turbined_m3s"] * limits["max_generation_mw"]
        ):
            plant["efficiency"] = plant.get("efficiency") or {
                "type": "constant",
                "value": min(specific / 9.81e-3, 1),
            }
            limits["model"] = "fpha"
            entry = {
                "start_stage_id": 0,
                "end_stage_id": None,
                "model": "fpha",
                "fpha_config": {"source": "computed"},
            }
            by_id[plant["id"]]["stage_ranges"] = [entry]
    for name, document in zip(names, documents):
        (copy / name).write_text(json.dumps(document))
    return copy


def compare(title: str, own_command: list[Any], peer_command: list[Any]) -> None:
    """Time both at once, and print a line for each."""
    with ThreadPoolExecutor(1) as pool:
        started, runs = pool.submit(timed, peer_command), [timed(own_command)]
        while len(runs) < _REPEATS and not started.done():
            runs.append(timed(own_command))
        peer = started.result()
    seconds, bound = statistics.median(run.seconds for run in runs), runs[0].data.get("lower_bound")
    peer_bound = peer.data["lower_bound"]
    each = ", ".join(f"{run.seconds:.1f}" for run in runs)
    print(title)
    print(
        f"  cobre-python {peer.seconds:8.1f} s {peer.peak_mb:6.0f} MB"
        + f"  bound {peer_bound:.6e}" * bool(bound)
    )
    print(
        f"  this solver  {seconds:8.1f} s {runs[0].peak_mb:6.0f} MB"
        + f"  bound {bound or 0:.6e}" * bool(bound)
        + f"  (runs: {each})"
    )
    print(
        f"  {peer.seconds / seconds:.1f} times as fast"
        + (f", with {bound / peer_bound:.1%} of its bound" if bound else ""),
        flush=True,
    )


def main() -> None:
    """Parse the options, and compare."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", type=Path)
    parser.add_argument("--peer-python", required=True, help="a Python that has cobre-python")
    parser.add_argument(
        "--peer-case",
        type=Path,
        help="the case in the 0.18 layout; default: ../layout-0.18/NAME if there",
    )
    parser.add_argument("--iterations", type=int)
    parser.add_argument("--forward-passes", type=int)
    parser.add_argument("--scenarios", type=int, help="also compare a simulation of this many")
    parser.add_argument("--variant", choices=("fpha", "chronological"))
    parser.add_argument(
        "--keep", type=int, nargs="*", default=[], help="hydro ids that fpha leaves as they are"
    )
    options = parser.parse_args()
    twin = options.case.parent / "layout-0.18" / options.case.name
    case, peer_case = options.case, options.peer_case or (twin if twin.is_dir() else options.case)
    overrides: dict[str, Any] = {"simulation.enabled": False}
    flags = []
    if options.iterations:
        overrides["training.stopping_rules"] = [
            {"type": "iteration_limit", "limit": options.iterations}
        ]
        flags += ["--iterations", options.iterations]
    if options.forward_passes:
        overrides["training.selection"] = {
            "method": "sampled",
            "forward_passes": options.forward_passes,
        }
        flags += ["--forward-passes", options.forward_passes]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        if options.variant:
            case = make_variant(case, options.variant, options.keep, folder / "case")
            peer_case = make_variant(peer_case, options.variant, options.keep, folder / "peer-case")
        common = [case, "--output", folder / "ours", "--threads", 1]
        timed(ours("train", *common, "--iterations", 1, "--forward-passes", 1))
        peer = [options.peer_python, "-c", _PEER, peer_case, folder / "peer"]
        title = " ".join(map(str, filter(None, [options.case.name, options.variant, *flags])))
        compare(f"Train {title}", ours("train", *common, *flags), [*peer, json.dumps(overrides)])
        if options.scenarios:
            selection = {"method": "sampled", "num_scenarios": options.scenarios}
            overrides |= {
                "training.enabled": False,
                "simulation.enabled": True,
                "simulation.selection": selection,
            }
            own = ours("simulate", *common, "--scenarios", options.scenarios)
            compare(f"Simulate {options.scenarios} scenarios", own, [*peer, json.dumps(overrides)])


if __name__ == "__main__":
    main()
