// Text from the fleet goes into the page only as text nodes, and never into a chart, which would read tags in it.
"use strict";

const REFRESH_MS = 1000;
const PATIENCE_MS = 10000;
const $ = (id) => document.getElementById(id);
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
const drawn = new Map();
let view = null;
let offset = 0;
let asked = 0;

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

// Leaves alone what is unchanged, so that a selection or a screen reader's place survives a refresh.
function ifChanged(id, data, draw) {
  const text = JSON.stringify(data);
  if (drawn.get(id) !== text) draw($(id));
  drawn.set(id, text);
}

const setText = (id, text) => ifChanged(id, text, (target) => target.replaceChildren(text));
const setList = (id, items, make) => ifChanged(id, items, (target) => target.replaceChildren(...items.map(make)));
const kw = (value) => (value >= 10000 ? `${+(value / 1000).toFixed(1)} MW` : `${+value.toFixed(1)} kW`);

// By the fleet's clock, wherever the browser is.
function when(time) {
  if (!time) return "-";
  const day = new Date(`${time.slice(0, 10)}T12:00Z`);
  return `${day.toLocaleDateString("en-GB", { weekday: "short", day: "numeric", timeZone: "UTC" })}, ${time.slice(11, 16)}`;
}

function strip(runs) {
  const make = (tag, attributes) => {
    const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
    for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
    return made;
  };
  const svg = make("svg", { class: "strip", viewBox: "0 0 1 1", preserveAspectRatio: "none", "aria-hidden": true });
  svg.append(...runs.map(([x, width, height]) => make("rect", { x, width, height, y: 1 - height })));
  return svg;
}

function line(name, points, tint, style = {}, rest = {}) {
  return { name, ...points, mode: "lines", line: { color: colour(tint), width: 2, ...style }, ...rest };
}

function chart(id, lines, unit, now) {
  if (!window.Plotly) return;
  const axis = { gridcolor: colour("line"), zerolinecolor: colour("soft"), fixedrange: true, automargin: true };
  const mark = { type: "line", x0: now, x1: now, yref: "paper", y0: 0, y1: 1, line: { color: colour("soft"), width: 1 } };
  const layout = {
    margin: { l: 40, r: 8, t: 28, b: 36 },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    font: { color: colour("soft"), family: "system-ui, sans-serif" },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    xaxis: { ...axis, type: "date", tickformat: "%H:%M<br>%a %-d" },
    yaxis: { ...axis, rangemode: "tozero", title: { text: unit } },
    shapes: now ? [mark] : [],
  };
  Plotly.react(id, lines, layout, { displayModeBar: false, responsive: true });
}

function drawCharts() {
  if (!view) return;
  const { load, prices } = view;
  const now = view.time.slice(0, 19);
  chart("load-chart", [
    line("Booked", load.booked, "blue", { width: 1 }, { fill: "tozeroy", fillcolor: colour("pale") }),
    line("Metered", load.metered, "good"),
    line("Cap", load.cap, "bad", { dash: "dash" }),
  ], "kW", now);
  chart("price-chart", [
    line("Adjusted", prices.adjusted, "amber"),
    line("Tariff", prices.tariff, "blue"),
    line("Estimate", prices.estimate, "blue", { dash: "dot" }),
  ], "per kWh", now);
}

function vehicleRow(row) {
  const doing = row.awaits_turn && row.state !== "charging" ? "waits its turn" : row.state;
  const state = (row.online || row.state === "replaced" ? doing : "away") + (row.guest ? " (guest)" : "");
  const plan = row.plan.start ? `from ${when(row.plan.start)}` : "nothing booked";
  const failsafe = row.floor_kw ? `, ${kw(row.floor_kw)} if unattended` : "";
  return element("tr", "",
    element("td", "", row.vehicle, element("small", "wiring", row.circuit ? `${row.circuit}, ${row.lines}` : "")),
    element("td", row.trouble && "trouble", row.trouble && row.online ? `${row.trouble}, ${state}` : row.trouble || state),
    element("td", "spare", row.power_kw === null ? "-" : `${row.estimated ? "about " : ""}${kw(row.power_kw)}`),
    element("td", "", when(row.next_departure)),
    element("td", "", strip(row.plan.runs), element("small", "", plan, failsafe)));
}

function limitRow(each) {
  const share = (value) => (each.limit ? Math.min(1, value / each.limit) : 1);
  const now = each.measured ?? each.booked;
  const shown = each.over ? each.most_booked : now;
  const over = each.over || Math.abs(now) > each.limit;
  return element("div", over ? "limit trouble" : "limit",
    element("span", "", each.what === "safe_amps" ? "safe" : each.what),
    strip([[0, share(each.most_booked), 1], [0, share(Math.abs(now)), 1]]),
    element("span", "", `${+shown.toFixed(1)} of ${each.limit} ${each.unit}${over ? ", over" : ""}`));
}

function circuitCard(row) {
  const notes = [row.parent && `fed by ${row.parent}`, row.meter && (row.meter.problem ? "meter lost" : "measured, with the building")];
  const heading = element("h3", "", row.circuit, element("small", "", notes.filter(Boolean).join(", ")));
  return element("div", "", heading, ...row.limits.map(limitRow));
}

function drawCircuits() {
  const circuits = view.circuits ?? [];
  const which = view.total_circuits > circuits.length ? `The ${circuits.length} fullest of ${view.total_circuits}` : "Fullest first";
  $("circuits-section").hidden = !circuits.length;
  setText("circuits-shown", `${which}. Booked now, and in pale the most ahead`);
  setList("circuits", circuits, circuitCard);
}

function clusterRow(row) {
  const hours = strip(row.plugged.map((share, hour) => [hour / 24, 1 / 24, share]));
  return element("tr", "", ...[row.cluster, row.vehicles, row.kwh, hours].map((cell) => element("td", "", cell)));
}

function pushRow(push) {
  const head = `${when(push.time)}: ${push.what}, by ${push.by}${push.ok ? "" : ", refused"}`;
  return element("li", "", element("small", push.ok ? "" : "trouble", head), push.message);
}

function verdict(tone, headline, warnings) {
  $("verdict").className = tone;
  setText("headline", headline);
  setList("warnings", warnings, (text) => element("li", "", text));
}

function draw() {
  verdict(view.ok ? "good" : view.urgent ? "bad" : "notice", view.headline, view.warnings.slice(1));
  document.title = `${view.ok ? "" : "(!) "}${view.fleet} - valleyfill`;
  const trusted = view.trusted_kw ? ` · Trusted chargers could draw ${kw(view.trusted_kw)} unbooked if their agents died` : "";
  const dimmed = view.dimming ? ` · Dimmed to ${kw(view.dimming.kw)} since ${when(view.dimming.since)}. The cap comes from ${view.cap_source}` : "";
  setText("where", `${view.fleet} · ${when(view.time)}${dimmed}${trusted}`);
  for (const name of ["metered", "booked"]) setText(name, kw(view[`${name}_kw`]));
  setText("cap", view.has_cap === false ? "None" : kw(view.cap_kw));
  setText("charging", `${view.charging} of ${view.total}`);
  setText("prices-until", when(view.prices_until));
  $("peak-figure").hidden = !view.peak;
  setText("peak", view.peak?.start ? kw(view.peak.kw) : "None yet");
  setText("peak-detail", view.peak?.start ? `${when(view.peak.start)}, costs ${view.peak.cost.toFixed(2)}` : "");
  offset = view.offset;
  setText("shown", view.found ? `${offset + 1} to ${offset + view.vehicles.length} of ${view.found}` : "None");
  $("previous").disabled = !offset;
  $("next").disabled = offset + view.page_rows >= view.found;
  setList("vehicles", view.vehicles, vehicleRow);
  drawCircuits();
  setList("clusters", view.clusters, clusterRow);
  setList("pushes", view.pushes, pushRow);
  drawCharts();
}

// fetch() refuses an address with a login in it, which a bookmark may have.
const address = (path, query) => `${new URL(path, location.origin + location.pathname)}?${query}`;

async function refresh() {
  const own = ++asked;
  let fresh = null;
  try {
    const query = new URLSearchParams({ search: $("search").value, offset });
    const response = await fetch(address("view", query), { signal: AbortSignal.timeout(PATIENCE_MS) });
    fresh = response.ok ? await response.json() : null;
  } catch {
    // Said below.
  }
  if (own !== asked) return;
  document.querySelector("main").classList.toggle("stale", !fresh);
  if (fresh) {
    view = fresh;
    draw();
  } else {
    verdict("bad", `The aggregator does not answer.${view ? ` This is how things stood on ${when(view.time)}.` : ""}`, []);
  }
}

async function keepFresh() {
  try {
    if (!document.hidden || !view) await refresh();
  } finally {
    setTimeout(keepFresh, REFRESH_MS);
  }
}

async function post(event, path, body) {
  event.preventDefault();
  const query = new URLSearchParams([...new FormData(event.target)].filter(([, value]) => typeof value === "string"));
  if (event.submitter?.name) query.set(event.submitter.name, "1");
  if (body) query.set("name", body.name);
  say(event.target, true, "Waiting for the aggregator…");
  try {
    const response = await fetch(address(path, query), { method: "POST", headers: { "X-Valleyfill": "1" }, body });
    return await response.json();
  } catch {
    return { ok: false, message: "No answer came. Look under Recent pushes before you try again." };
  } finally {
    refresh();
  }
}

function say(form, ok, message) {
  Object.assign(form.querySelector("output"), { className: ok ? "" : "bad", textContent: message });
}

function offerPrices(enabled, doubted = false) {
  const textContent = doubted ? "Use them all the same" : "Use these prices";
  Object.assign($("use-prices"), { disabled: !enabled, name: doubted ? "confirmed" : "", textContent });
}

$("cap-form").addEventListener("submit", async (event) => {
  const result = await post(event, "cap");
  say(event.target, result.ok, result.message);
});

$("price-form").addEventListener("submit", async (event) => {
  const previewing = event.submitter?.name === "dry_run";
  const result = await post(event, "prices", event.target.elements.file.files[0]);
  say(event.target, result.ok, [...(result.questions ?? [result.message]), ...(result.notes ?? [])].join(" "));
  offerPrices(Boolean(result.questions) || (previewing && result.ok), Boolean(result.questions));
  if (!result.ok && result.message.includes("Pass --")) event.target.querySelector("details").open = true;
  $("preview-chart").hidden = !result.preview;
  if (result.preview) chart("preview-chart", [line("In the file", result.preview, "blue")], "per kWh");
});
$("price-form").addEventListener("input", () => offerPrices(false));

function turnTo(first) {
  offset = Math.max(0, first);
  refresh();
}

$("search").addEventListener("input", () => turnTo(0));
$("previous").addEventListener("click", () => turnTo(offset - view.page_rows));
$("next").addEventListener("click", () => turnTo(offset + view.page_rows));
$("plotly").addEventListener("load", drawCharts);
keepFresh();
