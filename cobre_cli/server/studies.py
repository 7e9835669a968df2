"""The tools that run whole studies. They keep what they write only if the server may write."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from mcp.server import MCPServer
from mcp.server.mcpserver import Context
from mcp.server.mcpserver.exceptions import ToolError
from mcp.types import ToolAnnotations

import cobre_cli
from cobre_cli.server.confinement import confined, confined_case, watched
from cobre_io.output.prices import priced_policy

Progress = Callable[[float], None]
_MOST_ROWS = 1000


def add_study_tools(server: MCPServer, root: Path, may_write: bool) -> None:
    """`import_deck`, `price_week`, `roll_cases` and `sweep_case`."""
    hints = ToolAnnotations(read_only_hint=not may_write, open_world_hint=False)

    @contextmanager
    def room(output: str | None) -> Iterator[Path]:
        if output is None:
            with TemporaryDirectory(prefix="cobre-") as folder:
                yield Path(folder) / "output"
        elif may_write:
            yield confined(root, output)
        else:
            raise ToolError(
                "this server keeps nothing: start it with --allow-writes, or give no output."
            )

    async def run(
        context: Context, output: str | None, work: Callable[[Path, Progress], dict[str, Any]]
    ) -> dict[str, Any]:
        def in_room(on_progress: Progress) -> dict[str, Any]:
            with room(output) as folder:
                found = work(folder, on_progress)
            if len(found.get("table", ())) > _MOST_ROWS:
                found |= {"table": found["table"][:_MOST_ROWS], "table_is_cut": True}
            return found | {
                "warnings": list(map(asdict, found["warnings"])),
                "is_kept": output is not None,
            }

        return await watched(context, in_room)

    def series_options(boundary: str | None, on_progress: Progress) -> dict[str, Any]:
        ended: list[float] = [0.0]

        def hear(what: str, figures: dict[str, Any]) -> None:
            ended[0] += 1 / figures["runs_total"] if what == "run_finished" else 0
            on_progress(ended[0])

        return {"boundary": policy_of(boundary), "threads": 1, "on_event": hear}

    def policy_of(folder: str | None) -> Path | None:
        return None if folder is None else confined(root, priced_policy(confined(root, folder)))

    @server.tool(annotations=hints)
    async def import_deck(
        context: Context,
        deck: str,
        output: str | None = None,
        week: int | None = None,
        price_floor: float | None = None,
        price_cap: float | None = None,
    ) -> dict[str, Any]:
        """Convert a NEWAVE or DECOMP deck, a folder or a zip, to the case `output`. With none, it
        only says what the case would be."""
        return await run(
            context,
            output,
            lambda folder, on_progress: cobre_cli.import_deck(
                confined(root, deck),
                folder,
                week=week,
                price_floor=price_floor,
                price_cap=price_cap,
                on_progress=lambda done, total: on_progress(done / total),
            ),
        )

    @server.tool(annotations=hints)
    async def price_week(
        context: Context,
        long: str,
        short: str,
        output: str | None = None,
        minutes: float = 10.0,
        within_percent: float = 10.0,
        last_month: str | None = None,
    ) -> dict[str, Any]:
        """Train a long study (NEWAVE) until a short one's (DECOMP) first prices settle, or for so
        many minutes. Each is a case or a deck. `last_month` is the output of a week that was priced
        on an earlier month's long study, which makes it quicker."""
        return await run(
            context,
            output,
            lambda folder, on_progress: cobre_cli.price(
                confined_case(root, long),
                confined_case(root, short),
                minutes=minutes,
                within_percent=within_percent,
                last_month=policy_of(last_month),
                output=folder,
                on_progress=on_progress,
            ),
        )

    @server.tool(annotations=hints)
    async def roll_cases(
        context: Context,
        cases: list[str],
        boundary: str | None = None,
        scenario: int | None = None,
        output: str | None = None,
    ) -> dict[str, Any]:
        """Run cases or decks in order, each from where the one before it stood. `boundary` is a
        policy, or the output of a priced week. Gives prices and stored energy by stage."""
        return await run(
            context,
            output,
            lambda folder, on_progress: cobre_cli.roll(
                [confined_case(root, case) for case in cases],
                folder,
                scenario=scenario,
                **series_options(boundary, on_progress),
            ),
        )

    @server.tool(annotations=hints)
    async def sweep_case(
        context: Context,
        case: str,
        over: str | dict[str, list[dict[str, Any]]],
        boundary: str | None = None,
        output: str | None = None,
    ) -> dict[str, Any]:
        """Run what-ifs of a case or a deck. `over` maps names to lists of changes, such as
        {"dry": [{"file": "inflows", "scale": 0.8}]}; or is a file of those, or of forecasts."""
        return await run(
            context,
            output,
            lambda folder, on_progress: cobre_cli.sweep(
                confined_case(root, case),
                confined(root, over) if isinstance(over, str) else over,
                output=folder,
                **series_options(boundary, on_progress),
            ),
        )
