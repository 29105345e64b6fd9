"""A study as one page that works offline."""

import html
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np
from plotly import graph_objects as go  # type: ignore[import-untyped]
from plotly.offline import get_plotlyjs  # type: ignore[import-untyped]

from aggregator.pricing.vector import Vector
from simulator.study import summary
from simulator.study.paper_prices import guides
from simulator.study.policies import POLICIES
from simulator.study.scenario import Scenario
from valleyfill.runtime.command_socket import Json

_COLOURS = dict(
    zip(POLICIES, ("#0072b2", "#009e73", "#e69f00", "#cc79a7", "#56b4e9", "#8c6d31", "#7b3294", "#d55e00"), strict=True)
) | {"load-balancer": "#56b4e9"}
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto; padding: 0 1rem; color: #1c1c1c }
h1 { font-size: 1.5rem } h2 { font-size: 1.15rem; margin: 2rem 0 0 } .wide { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .9rem }
th, td { padding: .3rem .6rem; text-align: right; border-bottom: 1px solid #ddd } td { white-space: nowrap }
th:first-child, td:first-child { text-align: left }
"""


def page(scenario: Scenario, result: Json, loads_kw: Mapping[str, Vector], metric: Mapping[int, float]) -> str:
    header, *rows = summary.table(result)
    cells = [
        "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
        for tag, row in [("th", header), *(("td", r) for r in rows)]
    ]
    plots = {"Load under each policy": _load(scenario, loads_kw)} if loads_kw else {}
    plots["Adjusted price beside the tariff"] = _prices(scenario)
    if metric:
        plots["Cluster valuation metric"] = _metric(metric, scenario.clusters)
    return "\n".join(
        [
            '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">',
            f"<title>valleyfill study</title><style>{_STYLE}</style><script>{get_plotlyjs()}</script>",
            f"<h1>{html.escape(result['answer'])}</h1>",
            *(f"<p>{html.escape(note)}</p>" for note in result["notes"]),
            f'<div class="wide"><table><tr>{"</tr><tr>".join(cells)}</tr></table></div>',
            *(f"<h2>{title}</h2>{_drawn(figure, number)}" for number, (title, figure) in enumerate(plots.items())),
            "</html>",
        ]
    )


def _drawn(figure: Any, number: int) -> str:
    margin = {"l": 60, "r": 10, "t": 10, "b": 40}
    figure.update_layout(
        template="plotly_white", height=400, margin=margin, legend={"orientation": "h", "y": 1.02, "yanchor": "bottom"}
    )
    config = {"displayModeBar": False}
    return str(figure.to_html(full_html=False, include_plotlyjs=False, div_id=f"plot-{number}", config=config))


def _steps(
    scenario: Scenario, name: str, values: Sequence[float] | Vector, first: int | None = None, **line: object
) -> Any:
    slots = range(first or scenario.first, (first or scenario.first) + len(values))
    times = [f"{datetime.fromtimestamp(slot * scenario.slot_s, scenario.zone):%F %R}" for slot in slots]
    return go.Scatter(x=times, y=np.round(values, 5).tolist(), name=name, mode="lines", line={"shape": "hv", **line})


def _load(scenario: Scenario, loads_kw: Mapping[str, Vector]) -> Any:
    other_kw = 0.0 if scenario.other_load_kw is None else scenario.other_load_kw
    lines = [_steps(scenario, name, kw + other_kw, color=_COLOURS[name], width=1.6) for name, kw in loads_kw.items()]
    if scenario.other_load_kw is not None:
        lines.append(_steps(scenario, "other load", scenario.other_load_kw, color="#999"))
    if min(scenario.cap_w) < scenario.uncapped_w:
        room_kw = np.array(scenario.less_building().cap_w) / 1000
        lines.append(_steps(scenario, "cap", room_kw + other_kw, color="#000", dash="dash"))
    return go.Figure(lines, {"yaxis": {"title": "kW"}})


def _prices(scenario: Scenario) -> Any:
    """Plot the paper's price for the largest cluster: what charging costs, less what the energy is worth."""
    guide = Counter(map(guides(scenario), scenario.vehicles[:2000])).most_common(1)[0][0]
    # Where the cap is zero or the batteries are full, a dual has no bound.
    limit = 2 * max(map(abs, scenario.prices))
    adjusted = _steps(
        scenario,
        "adjusted, largest cluster (clipped)",
        np.clip(guide.adjusted, -limit, limit),
        guide.first,
        color=_COLOURS["adjusted"],
    )
    return go.Figure(
        [_steps(scenario, "tariff", scenario.prices, color="#000"), adjusted], {"yaxis": {"title": "per kWh"}}
    )


def _metric(metric: Mapping[int, float], used: int) -> Any:
    line = go.Scatter(
        x=list(metric), y=list(metric.values()), mode="lines+markers", line={"color": _COLOURS["rolling"]}
    )
    figure = go.Figure(line, {"xaxis": {"title": "clusters, k"}, "yaxis": {"title": "log of mean distance, miles"}})
    return figure.add_vline(used, line_dash="dash", annotation_text=f"k = {used}")
