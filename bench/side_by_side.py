"""Runs a case with us and with a peer at the same time, one thread each.

Times are of whole commands, with our compiled code cached. Our command repeats while the peer
runs, up to three times, and the median counts. Bounds are compared from the same initial storage.
"""

from __future__ import annotations

import argparse
import json
import statistics
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from decks import copy_case, cut_deck
from timing import Run, ours, timed

from cobre_io import load_case

_PEER = """
import importlib, json, sys
peer, case, output, overrides = sys.argv[1:]
run = importlib.import_module(peer).run.run
result = run(case, output_dir=output, threads=1, config_overrides=json.loads(overrides))
print(json.dumps({"data": {"lower_bound": result["lower_bound"]}}))
"""
_REPEATS = 3


def peer_command(python: str, peer: str, case: Path, output: Path) -> list[Any]:
    """On one thread. It lacks its last argument: the changes to `config.json`, as JSON."""
    return [python, "-c", _PEER, peer, case, output]


def start_as_peer_does(case: Path, copy: Path) -> Path:
    """A copy of a case whose initial storage is moved into the first stage's bounds."""
    copy_case(case, copy)
    hydros, path = load_case(case).hydros, copy / "initial_conditions.json"
    listed, key = "storage", "value_hm3"
    if not path.exists():
        path, listed, key = copy / "boundary_conditions.json", "hydros", "storage_hm3"
    conditions = json.loads(path.read_text())
    for entry in (entry for entry in conditions[listed] if entry.get(key) is not None):
        i = list(hydros.ids).index(entry["hydro_id"])
        if hydros.in_service[0, i] and not hydros.has_filling[i]:
            floor, cap = hydros.min_storage_hm3[0, i], hydros.max_storage_hm3[0, i]
            entry[key] = float(min(max(entry[key], floor), cap))
    path.write_text(json.dumps(conditions))
    return copy


def make_variant(case: Path, variant: str, unchanged: list[int], copy: Path) -> Path:
    """A copy of a case with chronological blocks, or with computed FPHA wherever data allow."""
    copy_case(case, copy)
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


def compare(title: str, own_command: list[Any], theirs: list[Any]) -> Run:
    """Time both at once, print a line for each, and return the peer's run."""
    with ThreadPoolExecutor(1) as pool:
        started, runs = pool.submit(timed, theirs), [timed(own_command)]
        while len(runs) < _REPEATS and not started.done():
            runs.append(timed(own_command))
        peer = started.result()
    seconds, bound = statistics.median(run.seconds for run in runs), runs[0].data.get("lower_bound")
    peer_bound = peer.data["lower_bound"]
    each = ", ".join(f"{run.seconds:.1f}" for run in runs)
    print(title)
    print(
        f"  the peer     {peer.seconds:8.1f} s {peer.peak_mb:6.0f} MB"
        + f"  bound {peer_bound:.6e}" * bool(bound)
    )
    print(
        f"  this solver  {seconds:8.1f} s {runs[0].peak_mb:6.0f} MB"
        + f"  bound {bound or 0:.6e}" * bool(bound)
        + f"  (runs: {each})"
    )
    print(f"  {peer.seconds / seconds:.1f} times as fast", flush=True)
    return peer


def main() -> None:
    """Parse the options, and compare."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", type=Path)
    parser.add_argument("--peer", choices=("cobre", "novomodelo"), default="cobre")
    parser.add_argument("--peer-python", required=True, help="a Python that has the peer")
    parser.add_argument("--stages", type=int, help="cut the case to its first stages")
    parser.add_argument(
        "--peer-case",
        type=Path,
        help="the case in the 0.18 layout; default: ../layout-0.18/NAME if there",
    )
    parser.add_argument("--iterations", type=int)
    parser.add_argument("--forward-passes", type=int)
    parser.add_argument("--scenarios", type=int, help="also compare a simulation of this many")
    parser.add_argument("--nominal", action="store_true", help="draw paths as the peer does")
    parser.add_argument("--textbook", action="store_true", help="and solve the same LPs")
    parser.add_argument("--variant", choices=("fpha", "chronological"))
    parser.add_argument(
        "--keep", type=int, nargs="*", default=[], help="hydro ids that fpha leaves as they are"
    )
    options = parser.parse_args()
    twin = options.case.parent / "layout-0.18" / options.case.name
    case, peer_case = options.case, options.peer_case or (twin if twin.is_dir() else options.case)
    overrides: dict[str, Any] = {"simulation.enabled": False}
    flags = ["--set", "training.method.forward_paths=nominal"] * options.nominal
    flags += ["--set", "training.method=textbook"] * options.textbook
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
        if options.stages:
            case = peer_case = cut_deck(case, options.stages, folder / "cut")
        if options.variant:
            case = make_variant(case, options.variant, options.keep, folder / "case")
            peer_case = make_variant(peer_case, options.variant, options.keep, folder / "peer-case")
        common = [case, "--output", folder / "ours", "--threads", 1]
        timed(ours("train", *common, "--iterations", 1, "--forward-passes", 1))
        peer = peer_command(options.peer_python, options.peer, peer_case, folder / "peer")
        title = " ".join(map(str, filter(None, [options.case.name, options.variant, *flags])))
        own = ours("train", *common, *flags)
        peer_run = compare(f"Train {title}", own, [*peer, json.dumps(overrides)])
        alike = start_as_peer_does(case, folder / "alike")
        alike_run = timed(ours("train", alike, "--threads", 1, *flags))
        bound, peer_bound = alike_run.data["lower_bound"], peer_run.data["lower_bound"]
        print(
            f"  from its initial storage, our bound is {bound:.6e}: {bound / peer_bound:.1%} of its"
            f" (one run alone, {alike_run.seconds:.1f} s)",
            flush=True,
        )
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
