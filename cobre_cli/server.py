"""The MCP server: read-only, and confined to one folder."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import polars as pl
import polars.selectors as cs
from mcp.server import MCPServer
from mcp.server.mcpserver.exceptions import ToolError
from mcp.types import ToolAnnotations

from cobre_cli.api.study import Results, Study
from cobre_core import CobreError, __version__
from cobre_io import load_case

_MOST_ROWS = 1000
_READ_ONLY = ToolAnnotations(read_only_hint=True, open_world_hint=False)
Scalar = int | float | str | bool | None


def _confined(root: Path, path: str | Path) -> Path:
    """A path under the root, with no link in it or below it that leads out."""
    try:
        target = (root / path).resolve()
        pending, seen = [target], set()
        while pending:
            if not (current := pending.pop()).is_relative_to(root):
                raise ToolError(f"'{path}' leads outside the served folder.")
            if current not in seen and current.is_dir():
                seen.add(current)
                with os.scandir(current) as entries:
                    pending += [
                        Path(e.path).resolve() for e in entries if e.is_symlink() or e.is_dir()
                    ]
    except (OSError, RuntimeError, ValueError):
        raise ToolError(f"'{path}' is not a usable path.") from None
    return target


@contextmanager
def _as_tool_errors() -> Iterator[None]:
    try:
        yield
    except (CobreError, pl.exceptions.PolarsError) as error:
        raise ToolError(str(error)) from None


def build_server(folder: Path) -> MCPServer:
    """A server of the cases and runs under a folder. Paths in its tools are relative to that."""
    root = folder.resolve()
    server = MCPServer("cobre", version=__version__)

    @server.tool(annotations=_READ_ONLY)
    def validate_case(case: str) -> dict[str, Any]:
        """Check a case folder. Returns all its errors and warnings, and its size if valid."""
        path = _confined(root, case)
        try:
            settings = load_case(path).settings
            _confined(root, path / (settings.boundary_path or ""))
            _confined(
                root,
                path / "output" / (settings.policy_path if settings.policy_mode != "fresh" else ""),
            )
            study = Study.load(path, threads=1)
            size = study.validate()
        except CobreError as error:
            return {
                "valid": False,
                "errors": list(map(asdict, error.problems)),
                "warnings": list(map(asdict, error.warnings)),
            }
        return {
            "valid": True,
            "errors": [],
            "warnings": list(map(asdict, study.warnings)),
            "size": size,
        }

    @server.tool(annotations=_READ_ONLY)
    def list_runs() -> dict[str, Any]:
        """List the output folders, with the phases (training, simulation) that each holds."""
        runs: dict[str, list[str]] = {}
        for place, folders, files in os.walk(root):
            if (
                (path := Path(place)) != root
                and path.name in ("training", "simulation")
                and "_manifest.json" in files
            ):
                runs.setdefault(path.parent.relative_to(root).as_posix(), []).append(path.name)
                folders.clear()
        return {
            "runs": [{"run": run, "phases": sorted(phases)} for run, phases in sorted(runs.items())]
        }

    @server.tool(annotations=_READ_ONLY)
    def summarize_run(run: str) -> dict[str, Any]:
        """A run's bounds, costs, risk of deficit and times, and the names of its tables."""
        with _as_tool_errors():
            results = Results(_confined(root, run))
            return {**results.summary(), "tables": results.tables}

    @server.tool(annotations=_READ_ONLY)
    def read_table(
        run: str,
        table: str,
        columns: list[str] | None = None,
        filters: dict[str, Scalar | list[int | float | str]] | None = None,
        offset: int = 0,
        limit: int = 100,
    ) -> dict[str, Any]:
        """A page of an output table. `filters` maps a column to a value, a list of values, or null.

        Ask again from `next_offset` until it is null. A page has at most 1000 rows.
        """
        if not 0 <= offset < 2**32 - _MOST_ROWS or limit < 1:
            raise ToolError("offset must be a row number, and limit at least 1.")
        with _as_tool_errors():
            frame = Results(_confined(root, run)).scan(table)
            known = frame.collect_schema().names()
            if unknown := [
                name for name in [*(columns or ()), *(filters or ())] if name not in known
            ]:
                raise ToolError(
                    f"'{table}' has no column '{unknown[0]}'. It has: {', '.join(known)}."
                )
            for name, wanted in (filters or {}).items():
                values: list[Any] = wanted if isinstance(wanted, list) else [wanted]
                frame = frame.filter(
                    pl.any_horizontal(False, *(pl.col(name).eq_missing(pl.lit(v)) for v in values))
                )
            limit = min(limit, _MOST_ROWS)
            page = frame.select(columns or known).slice(offset, limit + 1).collect()
        page = page.with_columns(pl.when(cs.float().is_finite()).then(cs.float()))
        return {
            "rows": page.head(limit).to_dicts(),
            "next_offset": offset + limit if page.height > limit else None,
        }

    return server
