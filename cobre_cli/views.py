"""Results as labelled lines for people."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any


def money(value: float) -> str:
    """A cost, to six figures."""
    for power, word in ((12, "trillion"), (9, "billion"), (6, "million")):
        if abs(value) >= 10**power:
            return f"${value / 10**power:,.6g} {word}".replace("$-", "-$")
    return f"${value:,.2f}".replace("$-", "-$")


def size_rows(size: Mapping[str, Any]) -> dict[str, str]:
    """The size of a study."""
    kinds = (
        "buses",
        "lines",
        "hydros",
        "thermals",
        "non_controllable_sources",
        "contracts",
        "pumping_stations",
        "generic_constraints",
    )
    return {
        "Stages": f"{size['stages']}, with up to {size['max_blocks']} blocks "
        f"and {size['max_openings']} openings",
        "Equipment": ", ".join(
            f"{kind.replace('_', ' ')} {size[kind]}" for kind in kinds if size[kind]
        ),
        "State variables": str(size["state_variables"]),
        "Training memory": f"about {size['training_memory_bytes'] / 1e9:.1f} GB a process, "
        f"for {size['forward_passes']} paths x {size['iterations']} iterations",
    }


def training_rows(training: Mapping[str, Any]) -> dict[str, str]:
    """Where training ended."""
    lower, certified = training["lower_bound"], training["upper_bound_deterministic"]
    rows = {
        "Stopped by": f"{training['stopping_reason']}, after {training['iterations']} iterations",
        "Lower bound": money(lower),
        "Forward mean": f"{money(training['upper_bound_mean'])} "
        "(last iteration's paths; a noisy estimate)",
    }
    if training["gap_percent"] is not None:
        rows["Gap to that mean"] = (
            f"{training['gap_percent']:.2f}% (as noisy; under CVaR it need not reach zero)"
        )
    if certified is not None:
        rows["Certified upper bound"] = money(certified) + (
            f" (gap {100 * (certified - lower) / abs(lower):.3g}%)" if lower else ""
        )
    total = max(sum(training["time_ms"].values()), 1)
    shares = [
        f"{step.replace('_', ' ')} {ms / total:.0%}"
        for step, ms in training["time_ms"].items()
        if ms >= 0.005 * total
    ]
    return rows | {
        "Time": f"{training['time_total_ms'] / 1e3:,.1f} s "
        f"for {training['lp_solves']:,} solves: {', '.join(shares)}"
    }


def simulation_rows(simulation: Mapping[str, Any]) -> dict[str, str]:
    """What the simulation found."""
    cost = simulation["cost"]
    return {
        "Scenarios": f"{simulation['num_scenarios']} ({simulation['status']})",
        "Expected cost": f"{money(cost['mean'])}, discounted",
        "95% interval": " to ".join(map(money, cost["ci95"])),
        "Dearest 5%": f"{money(cost['cvar'])} on average",
        "Risk of deficit": f"{simulation['deficit_probability']:.1%} of scenarios have one",
    }
