"""The page's HTML. It works without scripts; every value in it passes `escape`."""

from html import escape

from agent.driver.reports import summary
from valleyfill.runtime.command_socket import Json

_WIDTH = 320
_PRICE_H = 60
_PLAN_H = 40


def document(title: str, body: str) -> str:
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}</title><link rel="icon" href="data:,"><link rel="stylesheet" href="page.css">
<script src="page.js" defer></script></head><body><main><h1>{escape(title)}</h1>{body}</main></body></html>"""


def login(message: str) -> str:
    field = '<input id="token" name="value" type="password" autocomplete="current-password" required>'
    return document(
        "valleyfill", _message(message) + _form("token", "Log in", f'<label for="token">Token</label>{field}')
    )


def error_page(message: str) -> str:
    return document("valleyfill", f'{_message(message)}<p><a href=".">Try again</a></p>')


def home(status: Json, message: str) -> str:
    rows = "".join(f"<dt>{escape(label)}</dt><dd>{escape(text)}</dd>" for label, text in summary.facts(status))
    warnings = "".join(f"<li>{escape(text)}</li>" for text in status["warnings"])
    if warnings:
        warnings = f'<ul aria-label="Warnings">{warnings}</ul>'
    changes = "".join(f"<p>{escape(text)}</p>" for text in status["changes"])
    charging_now = status["charge_now"]
    departure = status["next_departure"]
    buttons = _button(
        "charge_now", "Stop charging now" if charging_now else "Charge now", "OFF" if charging_now else "ON"
    )
    buttons += _button("pause", *(("Go on charging", "OFF") if status["paused"] else ("Pause charging", "ON")))
    if departure:
        buttons += _button("skip", f"Skip {status['next_trip'] or 'the trip'}, {summary.when(departure)}", departure)
    if changes:
        buttons += changes + _button("undo", "Undo changes to trips", "")
    tank = "" if status["tank_percent"] is None else _field("fuel", "Tank, in %", "Set tank", 'inputmode="decimal"')
    return document(
        status["vehicle"],
        f"""{_message(message)}<p id="stale" role="alert"></p>
<div id="answer" data-live aria-live="polite"><p class="outlook">{escape(status["outlook"])}</p>
<p>{escape(status["reason"])}</p></div>
<div id="details" data-live>{warnings}
<h2>Plan</h2>{_chart(status)}<dl>{rows}</dl></div>
<h2>Change</h2>{_field("level", "Battery level, in %", "Set level", 'inputmode="decimal"')}{tank}
{_field("leave_at", "Leave at", "Set time", 'type="time"')}<div id="buttons" data-live>{buttons}</div>""",
    )


def _message(text: str) -> str:
    return f'<p id="message" role="status" tabindex="-1" autofocus>{escape(text)}</p>' if text else ""


def _form(control: str, action: str, fields: str) -> str:
    hidden = f'<input type="hidden" name="control" value="{control}">'
    return f'<form method="post" action=".">{hidden}{fields}<button>{escape(action)}</button></form>'


def _field(control: str, label: str, action: str, kind: str) -> str:
    return _form(
        control, action, f'<label for="{control}">{label}</label><input id="{control}" name="value" {kind} required>'
    )


def _button(control: str, action: str, value: str) -> str:
    return _form(control, action, f'<input type="hidden" name="value" value="{escape(value)}">')


def _chart(status: Json) -> str:
    step = _WIDTH / len(status["hours"])
    marks = []
    price_y = 18 + _PRICE_H
    plan_y = 40 + _PRICE_H + _PLAN_H
    for index, (hour, (price, kwh)) in enumerate(zip(status["hours"], summary.heights(status), strict=True)):
        for kind, base_y, height in (("price", price_y, 1 + price * (_PRICE_H - 1)), ("plan", plan_y, kwh * _PLAN_H)):
            place = f'x="{index * step:.1f}" y="{base_y - height:.1f}" width="{step - 1:.1f}" height="{height:.1f}"'
            if height > 0:
                marks.append(f'<rect class="{kind}" {place}/>')
        if int(hour["start"][11:13]) % (6 if step > 8 else 12) == 0 and index * step < _WIDTH - 32:
            marks.append(f'<text x="{index * step:.1f}" y="{plan_y + 14}">{escape(hour["start"][11:16])}</text>')
    spells = [f"{summary.when(run['start'])} to {run['end'][11:16]}" for run in summary.runs(status, by_price=False)]
    prices = f"Price: {summary.price_range(status)}"
    label = f"{prices}. Charging: {', '.join(spells[:6]) or 'none'}."
    return (
        f'<svg role="img" aria-label="{escape(label)}" viewBox="0 0 {_WIDTH} {plan_y + 18}">'
        f'<text y="12">{escape(prices)}</text><text y="{price_y + 17}">Charging</text>'
        f'<rect class="price" y="{plan_y}" width="{_WIDTH}" height="1"/>{"".join(marks)}</svg>'
    )
