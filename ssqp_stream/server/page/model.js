// The cards of the model: its coefficients, curves, outputs, constraints and keys.
import { COLOURS, FAINT, draw } from "./charts.js";
import { byId, card, setChildren, setTable, setText } from "./dom.js";
import { count, counted, number } from "./format.js";

const MOST_LINES = 16;
const MOST_ROWS = 300;
const NORMAL_95 = 1.96;
// A constraint with less slack than this is on its limit.
const NO_SLACK = 1e-9;

function isOfCurve(name, curves = {}) {
  const without = (found) => name.slice(0, found.index) + name.slice(found.index + found[0].length);
  return name.includes("[") && [...name.matchAll(/\[\d+\]/g)].some((found) => Object.hasOwn(curves, without(found)));
}

// It depends on the model alone, so a reload changes nothing. A wide model's names come and go, so they are hashed.
function colours(names, isWide) {
  const hash = (name) => [...name].reduce((sum, letter) => (31 * sum + letter.codePointAt(0)) % 1000003, 0);
  return new Map(names.map((name, place) => [name, COLOURS[(isWide ? hash(name) : place) % COLOURS.length]]));
}

const largestFirst = (names, values) => names.toSorted((a, b) => Math.abs(values[b]) - Math.abs(values[a]));

function band(values, errors) {
  const edge = (side) => values.map((value, place) => value + side * NORMAL_95 * (errors[place] ?? NaN));
  return errors ? { lower: edge(-1), upper: edge(1) } : {};
}

function withDoubt(iterate, name, value) {
  const ends = iterate.intervals?.[name]?.map((end, side) => (end === null ? ["−∞", "∞"][side] : number(end)));
  const error = iterate.standard_errors?.[name];
  if (ends) return `${number(value)} in [${ends.join(", ")}]`;
  if (iterate.pinned?.includes(name)) return `${number(value)} (pinned)`;
  return Number.isFinite(error) ? `${number(value)} ± ${number(error, 2)}` : number(value, 5);
}

function drawTaps(iterate) {
  const values = Object.values(iterate.coefficients);
  const ends = iterate.intervals && Object.values(iterate.intervals);
  const edges = ends && { lower: ends.map(([end]) => end ?? NaN), upper: ends.map(([, end]) => end ?? NaN) };
  const first = iterate.filters ? ` of the first key, ${Object.keys(iterate.filters).sort()[0]}` : "";
  setText(byId("main-title"), `Impulse response${first}`);
  draw(byId("coefficients"), [...values.keys()], [{ values, colour: COLOURS[0], ...edges }]);
}

function drawCoefficients(job, ranked, colourOf, wanted) {
  const { newest, sparseSeries: series } = job;
  const lines = ranked.slice(0, MOST_LINES).map((name, rank) => {
    const values = series.map((iterate) => iterate.coefficients[name]);
    if (rank >= COLOURS.length) return { values, colour: FAINT };
    const errors = newest.standard_errors && series.map((iterate) => iterate.standard_errors?.[name]);
    return { values, name, colour: colourOf.get(name), ...band(values, errors) };
  });
  const what = "keys" in newest ? "Mean of the keys' coefficients" : "Coefficients";
  setText(byId("main-title"), ranked.length > MOST_LINES ? `${what}: the ${MOST_LINES} largest of ${count(ranked.length)}` : what);
  const empty = wanted ? "No coefficient in the chart matches the search" : "Every coefficient is 0";
  draw(byId("coefficients"), series.map((iterate) => iterate.seconds), lines.reverse(), { now: job.now, empty });
}

function valuesNote(job, wanted, listed, matches) {
  const hashed = job.status?.hashed ? " A hashed model keeps no names, so type a whole word, or column=value." : "";
  if (wanted && !matches) return `No coefficient matches.${hashed}`;
  if (matches > listed) return `These are the ${count(listed)} largest of ${count(matches)}. Search for the others.`;
  if (wanted) return `${count(matches)} found.${hashed}`;
  return job.newest.largest ? "These are the largest, and those that constraints name. Search for the others." : "";
}

export function showCoefficients(job, wanted) {
  const { newest } = job;
  const isWide = Boolean(newest.largest);
  const all = Object.keys(newest.coefficients).filter((name) => !isOfCurve(name, newest.curves));
  const isWanted = (name) => name.toLowerCase().includes(wanted.toLowerCase());
  const names = all.filter(isWanted);
  const ranked = largestFirst(names, newest.coefficients);
  const colourOf = colours(all, isWide);
  if (card("main", all.length || !newest.curves)) {
    if (newest.filter) drawTaps(newest);
    else drawCoefficients(job, ranked, colourOf, wanted);
  }

  const found = isWide && wanted && job.terms?.search === wanted ? job.terms : null;
  const values = { ...newest.coefficients, ...found?.coefficients };
  const shown = new Set([...ranked.slice(0, MOST_ROWS), ...Object.keys(found?.coefficients ?? {})]);
  // In an order that does not change, so that a row stays where it is being read.
  const listed = isWide ? [...shown].sort() : names.filter((name) => shown.has(name));
  const named = new Set(newest.filter ? [] : ranked.slice(0, COLOURS.length));
  const rows = listed.map((name) => [
    { text: name, swatch: named.has(name) ? colourOf.get(name) : "transparent" },
    withDoubt(newest, name, values[name]),
  ]);
  const intercepts = Object.entries(newest.intercepts ?? {}).map(([output, value]) => [`(intercept)[${output}]`, number(value, 5)]);
  if (newest.intercept) intercepts.push(["(intercept)", withDoubt(newest, "intercept", newest.intercept)]);
  rows.push(...intercepts.filter(([text]) => isWanted(text)).map(([text, value]) => [{ text, swatch: "transparent" }, value]));
  setTable("values", ["Coefficient", "Value"], rows);
  setText(byId("values-note"), valuesNote(job, wanted, rows.length, Math.max(rows.length, names.length, found?.matches ?? 0)));
}

function makeCurveCard([name]) {
  const section = document.createElement("section");
  const title = `Effect of ${name}`;
  section.append(
    Object.assign(document.createElement("h2"), { textContent: title }),
    Object.assign(document.createElement("canvas"), { role: "img", ariaLabel: title }),
  );
  return section;
}

export function showCurves({ newest }) {
  setChildren(byId("curves"), Object.entries(newest.curves ?? {}), ([name]) => name, makeCurveCard, (section, [, curve]) => {
    const line = { values: curve.effects, colour: COLOURS[0], ...band(curve.effects, curve.standard_errors) };
    draw(section.lastChild, curve.values, [line]);
  });
}

export function showOutputs({ newest }) {
  if (!card("outputs", newest.outputs && !newest.largest)) return;
  const suffix = `[${newest.outputs[0]}]`;
  const firsts = Object.keys(newest.coefficients).filter((name) => name.endsWith(suffix));
  const rows = firsts.slice(0, MOST_ROWS).map((name) => {
    const term = name.slice(0, -suffix.length);
    return [term, ...newest.outputs.map((output) => number(newest.coefficients[`${term}[${output}]`]))];
  });
  rows.push(["(intercept)", ...newest.outputs.map((output) => number(newest.intercepts?.[output]))]);
  setTable("outputs", ["Coefficient", ...newest.outputs.map(String)], rows);
}

function constraintState(entry, iterate) {
  if (entry.violation > 0 && !iterate.feasible) return { text: `broken by ${number(entry.violation)}`, tone: "bad" };
  if (entry.binding && "keys" in iterate) {
    return { text: `binds for ${count(entry.binding)} of ${counted(iterate.keys, "key")}`, tone: "warn" };
  }
  if (entry.binding) return { text: entry.binding > 1 ? `binds at ${count(entry.binding)} limits` : "binds", tone: "warn" };
  return (entry.slack ?? Infinity) < NO_SLACK ? { text: "on its limit", tone: "warn" } : { text: "free", tone: "good" };
}

function drawMultipliers(job, field) {
  const { newest, sparseSeries: series } = job;
  const colourOf = colours(newest.constraints.map((entry) => entry.name));
  const largest = newest.constraints.toSorted((a, b) => b[field] - a[field]).slice(0, COLOURS.length);
  const lines = largest.map((entry) => {
    const { name } = entry;
    const place = newest.constraints.indexOf(entry);
    const among = (entries) => (entries[place]?.name === name ? entries[place] : entries.find((other) => other.name === name));
    return { name, colour: colourOf.get(name), values: series.map((iterate) => among(iterate.constraints)?.[field]) };
  });
  const options = { now: job.now, fromZero: true, whole: field === "binding" };
  draw(byId("multipliers"), series.map((iterate) => iterate.seconds), lines, options);
}

export function showConstraints(job) {
  const { newest } = job;
  // Each key has its own multipliers, so a keyed job has none to show.
  const isKeyed = "keys" in newest;
  if (card("constraints", newest.constraints.length)) {
    const rows = newest.constraints.map((entry) => [
      entry.name,
      constraintState(entry, newest),
      number(entry.binding ? 0 : entry.slack),
      ...(isKeyed || newest.filter ? [] : [number(entry.multiplier)]),
    ]);
    const headings = ["Name", "State", "Slack", "Multiplier"].slice(0, rows[0].length);
    setTable("constraints", headings, rows, { words: 2, keyColumns: 1 });
  }
  if (card("multipliers", newest.constraints.length && !newest.filter)) {
    const title = isKeyed ? "Keys held by each constraint" : "Multipliers: loss saved for each unit of loosening";
    setText(byId("multipliers-title"), title);
    drawMultipliers(job, isKeyed ? "binding" : "multiplier");
  }
  const groups = newest.constraints.flatMap((entry) =>
    Object.entries(entry.groups ?? {}).map(([label, group]) => [entry.name, label, count(group.rows), number(group.mean), number(group.rate)]),
  );
  if (card("groups", groups.length)) {
    setTable("groups", ["Constraint", "Group", "Rows", "Mean predictor", "Positive rate"], groups, { words: 2 });
  }
}

function keysNote(wanted, listed, matches, otherwise) {
  if (!wanted) return otherwise;
  if (!matches) return "No key matches.";
  return matches > listed ? `These are ${count(listed)} of the ${count(matches)} keys that match.` : `${count(matches)} found.`;
}

function showFilterKeys(filters, wanted) {
  const matches = Object.entries(filters).filter(([key]) => key.toLowerCase().includes(wanted.toLowerCase()));
  const worst = matches.toSorted(([, a], [, b]) => b.faults - a.faults).slice(0, MOST_ROWS);
  const rows = worst.map(([key, filter]) => [key, count(filter.samples), number(filter.error), count(filter.faults)]);
  setTable("keys", ["Key", "Samples", "Error", "Faults"], rows);
  const note = `These are the ${count(rows.length)} of ${counted(matches.length, "key")} with the most faults.`;
  setText(byId("keys-note"), keysNote(wanted, rows.length, matches.length, note));
}

function showSpread({ key, model, spread }) {
  const values = { ...model.coefficients, "(intercept)": model.intercept };
  setText(byId("spread-title"), `The model of ${key}, and how the keys vary`);
  const rows = Object.entries(spread).map(([name, quantiles]) => [name, ...[values[name], ...quantiles].map((value) => number(value))]);
  setTable("spread", ["Coefficient", "This key", "5% of keys are below", "Median", "5% are above"], rows);
}

export function showKeys(job, wanted) {
  const { newest, keys } = job;
  if (card("spread", keys?.model)) showSpread(keys);
  if (!card("keys", newest.shown || newest.filters)) return;
  if (newest.filters) return showFilterKeys(newest.filters, wanted);
  if (wanted && keys?.search !== wanted) return;
  const models = Object.entries(wanted ? keys.models : newest.shown).sort(([a], [b]) => (a < b ? -1 : 1));
  const rows = models.map(([key, model]) => [
    { text: key, pressed: key === keys?.key },
    count(model.rows),
    model.suspect ? { text: `${number(model.recent_loss)}, suspect`, tone: "bad" } : number(model.recent_loss),
  ]);
  setTable("keys", ["Key", "Rows", "Recent loss"], rows);
  const chosen = rows.length < newest.keys ? `the 10 busiest and the 10 worst fitted of ${count(newest.keys)} keys` : "all the keys";
  setText(byId("keys-note"), keysNote(wanted, rows.length, keys?.matches, `These are ${chosen}. Choose one to see its model.`));
}
