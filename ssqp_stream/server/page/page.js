// The live page. Names come from users' data, so they are only ever set as text.
import { COLOURS, FAINT, draw, short } from "./charts.js";

const EVERY = 0.2, KEPT = 600, MOST_LINES = 400, MOST_ROWS = 300, MOST_COLUMNS = 12;
const $ = (id) => document.getElementById(id);
let past = [], newest = null, stale = false, coloured = [];
let token = new URLSearchParams(location.hash.slice(1)).get("token");

const authorised = () => (token ? { Authorization: `Bearer ${token}` } : {});

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className, title: text });
}

function pill(id, text, className) {
  Object.assign($(id), { textContent: text, className: `pill ${className}`, hidden: false });
}

function receive(iterate) {
  // Of a wide model, only the largest coefficients and those that constraints name are shown.
  if (iterate.largest) iterate.coefficients = iterate.largest;
  if (newest && iterate.seconds < newest.seconds) past = [];
  if (!past.length || iterate.seconds - past.at(-1).seconds >= EVERY) past = [...past.slice(1 - KEPT), iterate];
  [newest, stale] = [iterate, true];
}

const inCurve = (name) => [...name.matchAll(/\[\d+\]/g)].some((found) => Object.hasOwn(newest.curves ?? {}, name.slice(0, found.index) + name.slice(found.index + found[0].length)));

function showCurves() {
  $("curves").replaceChildren();
  for (const [name, curve] of Object.entries(newest.curves ?? {})) {
    const card = $("curves").appendChild(element("section")), canvas = element("canvas");
    Object.assign(canvas, { role: "img", ariaLabel: `Effect of ${name}` });
    card.append(element("h2", `Effect of ${name}`), canvas);
    draw(canvas, curve.values, [{ values: curve.effects, errors: curve.standard_errors, colour: COLOURS[0] }]);
  }
}

function showGroups() {
  const groups = newest.constraints.flatMap((entry) => Object.entries(entry.groups ?? {}).map((own) => [entry.name, ...own]));
  $("groups-card").hidden = !groups.length;
  $("groups").replaceChildren(...groups.map(([name, label, own]) => {
    const row = element("tr");
    row.append(element("td", name), element("td", label), ...[own.rows, own.mean, own.rate].map((value) => element("td", short(value), "number")));
    return row;
  }));
}

function showCoefficients(series, xs) {
  const size = (name) => Math.abs(newest.coefficients[name]), wanted = $("search").value.toLowerCase();
  const names = Object.keys(newest.coefficients).filter((name) => name.toLowerCase().includes(wanted) && !inCurve(name));
  const ranked = [...names].sort((a, b) => size(b) - size(a));
  // A coefficient keeps its colour while it stays near the top, so that lines do not flicker.
  const near = ranked.slice(0, 3 * COLOURS.length);
  coloured = COLOURS.map((_, i) => (near.includes(coloured[i]) ? coloured[i] : null));
  coloured.forEach((name, i) => (coloured[i] = name ?? ranked.find((other) => !coloured.includes(other))));
  const colour = (name) => COLOURS[coloured.indexOf(name)] ?? FAINT;
  if (newest.filter) {
    const taps = Object.values(newest.coefficients);
    draw($("coefficients"), taps.map((_, i) => i), [{ values: taps, intervals: newest.intervals && Object.values(newest.intervals), colour: COLOURS[0] }]);
  } else {
    const lines = ranked.slice(0, MOST_LINES).reverse().map((name) => ({ values: series.map((it) => it.coefficients[name]), errors: series.map((it) => it.standard_errors?.[name]), colour: colour(name) }));
    draw($("coefficients"), xs, lines, { unit: " s" });
  }
  const rows = (names.length > COLOURS.length ? ranked : names).slice(0, MOST_ROWS).map((name) => [name, newest.coefficients[name], newest.filter ? FAINT : colour(name)]);
  if (newest.intercept && !wanted) rows.push(["(intercept)", newest.intercept, "transparent"]);
  if (!wanted) for (const [output, value] of Object.entries(newest.intercepts ?? {})) rows.push([`(intercept)[${output}]`, value, "transparent"]);
  $("values").replaceChildren(...rows.map(([name, value, background]) => {
    const row = element("tr"), label = element("td", name), swatch = element("span", "", "swatch");
    swatch.style.background = background;
    label.prepend(swatch);
    const key = name === "(intercept)" ? "intercept" : name, error = newest.standard_errors?.[key];
    const ends = newest.intervals?.[key]?.map((end, side) => (end === null ? ["−∞", "∞"][side] : short(end, 4)));
    const doubt = ends ? ` in [${ends.join(", ")}]` : newest.pinned?.includes(key) ? " (pinned)" : Number.isFinite(error) ? ` ± ${short(error, 2)}` : "";
    row.append(label, element("td", short(value, doubt ? 3 : 5) + doubt, "number"));
    return row;
  }));
}

function showConstraints(series, xs) {
  $("constraints-card").hidden = !newest.constraints.length;
  $("constraints").replaceChildren();
  for (const entry of newest.constraints.slice(0, MOST_ROWS)) {
    const row = $("constraints").insertRow(), trend = element("td"), canvas = trend.appendChild(element("canvas"));
    const broken = entry.violation > 0 && !newest.feasible;
    const state = broken ? element("td", "violated", "bad") : entry.binding ? element("td", newest.shown ? `binds for ${entry.binding}` : entry.binding > 1 ? `${entry.binding} rows bind` : "binds", "bind") : element("td", "free", "good");
    row.append(element("td", entry.name), state, element("td", short(entry.binding ? 0 : entry.slack), "number"), element("td", short(entry.multiplier), "number"), trend);
    const values = series.map((it) => it.constraints.find((other) => other.name === entry.name)?.multiplier);
    draw(canvas, xs, [{ values, colour: COLOURS[1] }], { bare: true, fromZero: true });
  }
}

async function showKeys() {
  $("keys-card").hidden = !newest.shown;
  if (!newest.shown) return;
  $("main-title").textContent = "Mean of the keys' coefficients";
  let models = Object.entries(newest.shown);
  const wanted = $("key").value.trim(), names = Object.keys(newest.coefficients).slice(0, MOST_COLUMNS);
  if (wanted) {
    const answer = await fetch(`model?key=${encodeURIComponent(wanted)}`, { headers: authorised() }).catch(() => null);
    models = answer?.ok ? [[wanted, await answer.json()]] : [];
    if (wanted !== $("key").value.trim()) return;
  }
  $("key-names").replaceChildren(element("th", "Key"), ...["Rows", "Recent loss", ...names, "(intercept)"].map((name) => element("th", name, "number")));
  $("keys").replaceChildren(...models.map(([key, own]) => {
    const row = element("tr"), values = [own.rows, own.recent_loss, ...names.map((name) => own.coefficients[name]), own.intercept];
    row.append(element("td", key), ...values.map((value) => element("td", short(value, 4), "number")));
    return row;
  }));
}

function show() {
  if (!stale || !newest) return;
  stale = false;
  // The first fits, from a handful of rows, would set every chart's scale for minutes.
  const all = past.at(-1) === newest ? past : [...past, newest], series = all.length > 10 ? all.slice(2) : all;
  const xs = series.map((it) => it.seconds), options = { fromZero: true, unit: " s" };
  const line = (pick, i, dashed) => ({ values: series.map(pick), colour: COLOURS[i], dashed });
  const rate = line((it, i) => { const before = series[Math.max(0, i - 5)]; return (it.rows.used - before.rows.used) / (it.seconds - before.seconds); }, 2);
  pill("status", newest.status, ["running", "finished", "optimal", "stopped"].includes(newest.status) ? "good" : "bad");
  pill("method", newest.method, "");
  pill("feasible", newest.feasible ? "constraints hold" : `violation ${short(newest.max_violation)}`, newest.feasible ? "good" : "bad");
  const figures = { Rows: newest.rows.used, Rejected: newest.rows.rejected, "Rows a second": rate.values.at(-1) || 0, Lag: newest.lag, QPs: newest.qp_solves };
  if ("qp_probability" in newest) {
    Object.assign(figures, { "QP probability": newest.qp_probability, "Steps that skipped the QP, %": 100 * newest.skipped_share });
  }
  if ("keys" in newest) figures.Keys = newest.keys;
  if (newest.drift?.memory) figures["Rows remembered"] = newest.drift.memory;
  pill("suspect", "model is suspect", "bad");
  Object.assign($("suspect"), { hidden: !newest.suspect, title: newest.warning ?? "" });
  $("figures").replaceChildren(...Object.entries(figures).map(([name, value]) => {
    const pair = element("div");
    pair.append(element("dt", name), element("dd", short(value, 3)));
    return pair;
  }));
  showCoefficients(series, xs);
  showConstraints(series, xs);
  showCurves();
  showGroups();
  showKeys();
  draw($("rate"), xs, [rate], options);
  if (newest.filter) {
    const titles = { "main-title": `Impulse response${newest.faults ? `. Faults: ${newest.faults}` : ""}`, "loss-title": "Error (RMS), and its bound (dashed)", "third-title": "Share of samples that update" };
    for (const [id, text] of Object.entries(titles)) $(id).textContent = text;
    draw($("loss"), xs, [line((it) => it.filter.bound, 1, true), line((it) => it.filter.error, 0)], options);
    draw($("third"), xs, [line((it) => it.filter.update_rate, 4)], options);
  } else {
    draw($("loss"), xs, [line((it) => it.recent_loss ?? it.objective, 0)], options);
    draw($("third"), xs, [line((it) => it.lag, 4)], { ...options, empty: "This source reports no lag" });
  }
}

// EventSource cannot send a token, so the stream is read with fetch.
async function listen() {
  const headers = authorised();
  const history = await fetch("history", { headers });
  $("login").hidden = history.status !== 401;
  if (!history.ok) return pill("status", "needs its token", "bad");
  [past, newest] = [[], null];
  (await history.json()).forEach(receive);
  pill("status", "waiting for rows", "");
  const reader = (await fetch("events?summary", { headers })).body.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = "", part; !(part = await reader.read()).done; ) {
    const lines = (rest + part.value).split("\n");
    rest = lines.pop();
    const last = lines.findLast((text) => text.startsWith("data:"));
    if (last) receive(JSON.parse(last.slice(5)));
  }
}

$("login").onsubmit = (event) => { event.preventDefault(); token = $("token").value; };
$("search").oninput = $("key").oninput = onresize = () => { stale = true; };
setInterval(show, 200);
for (;;) {
  await listen().catch(() => (newest?.status ?? "running") === "running" && pill("status", "disconnected", "bad"));
  await new Promise((resume) => setTimeout(resume, 1000));
}
