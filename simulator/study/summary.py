"""A study's result in words and as a table, for the terminal and the report alike."""

from simulator.study.scenario import NO_CAP
from valleyfill.runtime.command_socket import Json

_ROWS = {  # figure: label and format
    "cost": ("Total cost", ",.2f"),
    "electricity_cost": ("Electricity cost", ",.0f"),
    "fuel_cost": ("Fuel cost", ",.0f"),
    "road_cost": ("Road cost", ",.2f"),
    "peak_cost": ("Peak charge", ",.2f"),
    "cost_per_mile": ("Cost a mile", ".4f"),
    "mean_price": ("Per kWh", ".4f"),
    "energy_kwh": ("Grid energy, kWh", ",.0f"),
    "fuel_gallons": ("Fuel, gallons", ",.0f"),
    "short": ("Short", ",.4g"),
    "ran_out": ("Trips run out", ",.4g"),
    "unmet_percent": ("Unmet, %", ".2f"),
    "peak_kw": ("Peak, kW", ",.1f"),
    "site_peak_kw": ("Site peak, kW", ",.1f"),
    "surplus_used_percent": ("Surplus used, %", ".1f"),
    "over_cap_kw": ("Over cap, kW", ",.1f"),
    "over_line_amps": ("Over a line, A", ",.1f"),
    "peak_increase_percent": ("New peak, %", ".2f"),
    "starts_per_vehicle": ("Starts a car", ".1f"),
    "smallest_cap_kw": ("Smallest cap, kW", ",.1f"),
    "smallest_fuse_amps": ("Smallest main fuse, A", ",.1f"),
}
_IN_BRIEF = (
    *("cost", "road_cost", "mean_price", "short", "ran_out", "unmet_percent"),
    *("site_peak_kw", "surplus_used_percent"),
    *("over_cap_kw", "over_line_amps", "peak_increase_percent", "smallest_cap_kw", "smallest_fuse_amps"),
)


def table(result: Json, brief: bool = False) -> list[list[str]]:
    """A row for each policy, under a header. Over several fleets a cell is a mean and a standard deviation."""
    rows = result["policies"]
    names = [name for name in _ROWS if name in rows[0] and (name in _IN_BRIEF or not brief)]
    if "ran_out" in names:
        names.remove("short")  # with batteries it is the same figure

    def cell(row: Json, name: str) -> str:
        form = (
            ",.0f" if name in ("short", "ran_out") and row[name] >= 1000 else _ROWS[name][1]
        )  # or 10,000 would be 1e+04
        return f"{row[name]:{form}}" + (f" ± {row['spread'][name]:{form}}" if name in row.get("spread", ()) else "")

    return [
        ["Policy", *(_ROWS[name][0] for name in names)],
        *([r["policy"], *(cell(r, n) for n in names)] for r in rows),
    ]


def sentence(result: Json, standard: Json) -> str:
    """The study's answer in one sentence: the first policy, against charging on arrival."""
    row = result["policies"][0]
    if "smallest_cap_kw" in row:
        beside = f"; charging on arrival peaks at {standard['peak_kw']:,.1f} kW"
        limit = f"{row['smallest_cap_kw']:,.1f} kW"
        if "smallest_fuse_amps" in row:
            limit += f" or a main fuse of {row['smallest_fuse_amps']:,.1f} A on each line"
        return f"With {row['policy']}, {limit} serves these {result['vehicles']:,} cars{beside}."
    ready = f"{result['vehicles'] - row['short']:,.0f} of {result['vehicles']:,} cars are ready"
    if "ran_out" in row:
        ready = f"{row['ran_out']:,.0f} of {result['vehicles']:,} trips run out"
    cap = f"the cap is passed by {row['over_cap_kw']:,.1f} kW" if row["over_cap_kw"] > 1e-3 else "the cap holds"
    limits = [] if NO_CAP in result["notes"] else [cap]
    if (over_amps := row.get("over_line_amps")) is not None:
        limits.append(f"a line is overloaded by {over_amps:,.1f} A" if over_amps > 1e-3 else "every line holds")
    text = f"With {row['policy']}, {', '.join(limits)}{' and ' if limits else ''}{ready}"
    # By the price of what was delivered, unless the cost counts what is missing: a car left short is no saving.
    measure = "cost_per_mile" if "cost_per_mile" in row else "cost" if "electricity_cost" in row else "mean_price"
    if row["policy"] != "standard" and standard[measure] > 0 and row["energy_kwh"]:
        saving = 1 - row[measure] / standard[measure]
        text += f", for {abs(saving):.0%} {'less' if saving >= 0 else 'more'} than charging on arrival"
        if standard["over_cap_kw"] > 1e-3:
            text += f", which would pass the cap by {standard['over_cap_kw']:,.1f} kW"
        elif standard.get("over_line_amps", 0.0) > 1e-3:
            text += f", which would overload a line by {standard['over_line_amps']:,.1f} A"
    return text + "."
