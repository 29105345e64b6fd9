"""`valleyfill-fleet meter`: what each site meter reads, for whoever sets one up."""

from pathlib import Path

import click

from aggregator.commands.shared import SERVE, config_option, running_config
from aggregator.config import FleetConfig, read_config
from aggregator.wiring.circuits import LINES
from valleyfill.model.errors import InputError, quoted, suggest
from valleyfill.runtime import command_socket
from valleyfill.runtime.command_socket import Json
from valleyfill.runtime.commands import json_option, print_json

_SIGNS = "Import is positive, and export negative."
_CHECKS = "To check the clamps and each charger's wiring, start one car at a time while the aggregator runs."


@click.command()
@click.argument("circuit", required=False)
@config_option
@json_option
def meter(circuit: str | None, config_path: Path, as_json: bool) -> None:
    """Show what the site meters read on each line, or only that of CIRCUIT. Exits with 1 on a problem."""
    status = _status(config_path)
    # Whoever sets a meter up must hear of a wrong edit, and not be shown the last good one.
    config = read_config(config_path)
    names = _chosen(config, circuit)
    rows = _read_directly(config, names) if status is None else _from_status(status, config, names)
    ok = not any(row["problem"] or not all(check["ok"] for check in row["checks"]) for row in rows)
    if as_json:
        print_json({"ok": ok, "running": status is not None, "meters": rows})
    else:
        click.echo("\n".join([*(line for row in rows for line in _lines(row)), "", _SIGNS, _CHECKS]))
    if not ok:
        raise click.exceptions.Exit(1)


def _status(config_path: Path) -> Json | None:
    try:
        return command_socket.ask(running_config(config_path).state_dir, SERVE, {"command": "status"})
    except command_socket.NotRunningError:
        return None


def _chosen(config: FleetConfig, circuit: str | None) -> list[str]:
    metered = list(config.site_sources.meters)
    if not metered:
        fix = "Add a [circuit.meter] with its model and url, below the circuit that it measures."
        raise InputError(str(config.path), "no circuit has a meter", fix)
    if circuit is not None and circuit not in metered:
        raise InputError("CIRCUIT", f"no circuit with a meter is called {quoted(circuit)}", suggest(circuit, metered))
    return metered if circuit is None else [circuit]


def _from_status(status: Json, config: FleetConfig, names: list[str]) -> list[Json]:
    known = {row["circuit"]: row.get("meter") for row in status.get("circuits", ())}
    unknown = "The running aggregator does not have this meter. Try again in a moment, and then look at its log."
    return [_row(config, name) | (known.get(name) or {"problem": unknown}) for name in names]


def _read_directly(config: FleetConfig, names: list[str]) -> list[Json]:
    from aggregator.site_inputs.one_reading import read_once

    rows = []
    for name, read in read_once(config, names).items():
        row = _row(config, name) | {"problem": read.problem}
        if read.reading:
            row["amps"] = [round(amps, 2) for amps in read.reading.amps]
            row["power_kw"] = round(read.reading.power_w / 1000, 3)
        rows.append(row)
    return rows


def _row(config: FleetConfig, name: str) -> Json:
    safe_amps = config.figures.wiring.circuits[name].safe_amps
    return {"circuit": name, "amps": None, "power_kw": None, "problem": "", "safe_amps": safe_amps, "checks": []}


def _lines(row: Json) -> list[str]:
    if row["amps"] is None:
        lines = [f"{row['circuit']}: no reading, so its chargers have {row['safe_amps']:g} A on each line in all"]
    else:
        figures = [f"{line} {amps:+.1f} A" for line, amps in zip(LINES, row["amps"], strict=False)]
        power = [] if row["power_kw"] is None else [f"{row['power_kw']:+.2f} kW"]
        lines = [f"{row['circuit']}: {', '.join(figures + power)}"]
    if row["problem"]:
        lines.append(f"  ! {row['problem']}")
    return lines + [f"  {'ok' if check['ok'] else '!'} {check['vehicle']}: {check['text']}" for check in row["checks"]]
