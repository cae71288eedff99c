// Charts on a canvas. Each line is named at its end, so that colour is never the only way to tell it.
import { labels } from "./format.js";

export const COLOURS = ["#2f6fde", "#d9622b", "#14916a", "#d64570", "#8f5fd6", "#1191a0", "#a8850a", "#7a6a53"];
export const FAINT = "#8793a555";
const FONT = "11px system-ui, sans-serif";
const LINE_HEIGHT = 12;
const TIME_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600, 86400, 604800, 2592000];

// Reading a size or a style in the middle of an update would have the browser lay the page out again.
const sizes = new WeakMap();
const observer = new ResizeObserver((entries) => {
  for (const { target, contentRect } of entries) sizes.set(target, contentRect);
});
let theme;
function readTheme() {
  const style = getComputedStyle(document.documentElement);
  theme = { soft: style.getPropertyValue("--soft"), rule: style.getPropertyValue("--rule") };
}
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", readTheme);
readTheme();

function sizeOf(canvas) {
  if (!sizes.has(canvas)) observer.observe(canvas);
  return sizes.get(canvas)?.width ? sizes.get(canvas) : canvas.getBoundingClientRect();
}

function multiples(low, high, step) {
  const first = Math.ceil(low / step);
  const length = Math.min(20, Math.floor(high / step) - first + 1);
  return Array.from({ length }, (_, place) => (first + place) * step + 0);
}

export function axis(low, high, most, whole = false) {
  const rough = Math.max((high - low) / most, whole ? 1 : 0);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * ([1, 2, 5].find((factor) => factor * power >= rough) ?? 10);
  const values = multiples(low, high, step);
  return { values, texts: labels(values, step) };
}

// Counts back from `now`.
function timeAxis(first, now, most) {
  const step = TIME_STEPS.find((seconds) => seconds * most >= now - first) ?? now - first;
  const [size, unit] = step >= 86400 ? [86400, "d"] : step >= 3600 ? [3600, "h"] : step >= 60 ? [60, "min"] : [1, "s"];
  const ages = multiples(0, now - first, step);
  return { values: ages.map((age) => now - age), texts: ages.map((age) => (age ? `−${age / size} ${unit}` : "now")) };
}

function range(lines, fromZero) {
  let low = fromZero ? 0 : Infinity;
  let high = fromZero ? 0 : -Infinity;
  for (const values of lines.flatMap((line) => [line.values, line.lower ?? [], line.upper ?? []])) {
    for (const value of values) {
      if (!Number.isFinite(value)) continue;
      low = Math.min(low, value);
      high = Math.max(high, value);
    }
  }
  // Differences that are rounding error are not magnified.
  const margin = Math.max(0.06 * (high - low), 1e-6 * Math.abs(high)) || 1;
  return [fromZero && low === 0 ? 0 : low - margin, high + margin];
}

// The corners of a line, in runs with no gap. A step holds each value until the next position, and the last until `end`.
export function corners(xs, values, end) {
  const runs = [[]];
  xs.forEach((x, place) => {
    if (!Number.isFinite(values[place])) return runs.at(-1).length && runs.push([]);
    runs.at(-1).push(x, values[place]);
    if (end !== undefined) runs.at(-1).push(xs[place + 1] ?? end, values[place]);
  });
  return runs.filter((run) => run.length);
}

function drawLine(pen, line, xs, end, across, up) {
  const trace = (run) => {
    for (let k = 0; k < run.length; k += 2) pen.lineTo(across(run[k]), up(run[k + 1]));
  };
  const uppers = line.upper ? corners(xs, line.upper, end) : [];
  corners(line.lower ? xs : [], line.lower, end).forEach((lower, place) => {
    pen.beginPath();
    trace(uppers[place] ?? []);
    for (let k = lower.length - 2; k >= 0; k -= 2) pen.lineTo(across(lower[k]), up(lower[k + 1]));
    pen.fillStyle = `${line.colour.slice(0, 7)}2e`;
    pen.fill();
  });
  pen.strokeStyle = pen.fillStyle = line.colour;
  pen.lineWidth = line.colour === FAINT ? 1 : 1.6;
  pen.setLineDash(line.dashed ? [5, 4] : []);
  for (const run of corners(xs, line.values, end)) {
    pen.beginPath();
    if (line.dots || run.length === 2) {
      for (let k = 0; k < run.length; k += 2) pen.fillRect(across(run[k]) - 1.5, up(run[k + 1]) - 1.5, 3, 3);
    } else {
      trace(run);
      pen.stroke();
    }
  }
}

function shortened(pen, text, width) {
  const letters = [...text].slice(0, 40);
  let shown = text;
  while (letters.length && pen.measureText(shown).width > width) {
    letters.pop();
    shown = `${letters.join("")}…`;
  }
  return shown;
}

// Each name goes as near to its line's end as the others allow.
function drawNames(pen, lines, x, width, bottom, up) {
  const names = lines.map((line) => ({ line, y: up(line.values.findLast(Number.isFinite)) })).sort((a, b) => a.y - b.y);
  names.forEach((name, place) => (name.y = Math.max(name.y, (names[place - 1]?.y ?? -6) + LINE_HEIGHT)));
  names.reverse().forEach((name, place) => (name.y = Math.min(name.y, place ? names[place - 1].y - LINE_HEIGHT : bottom)));
  pen.textAlign = "left";
  for (const { line, y } of names) {
    pen.fillStyle = line.colour;
    pen.fillText(shortened(pen, line.name, width), x, y);
  }
}

// `lines` is a list of {values, colour, name, lower, upper, dashed, dots}, over the shared positions `xs`.
// With `now`, the positions are times and the lines are steps, since a model stays as it is until the next.
export function draw(canvas, xs, lines, { now, fromZero = false, whole = false, empty = "No values yet" } = {}) {
  const { width, height } = sizeOf(canvas);
  const pixels = [width, height].map((size) => Math.round(size * devicePixelRatio));
  if (canvas.width !== pixels[0] || canvas.height !== pixels[1]) [canvas.width, canvas.height] = pixels;
  const pen = canvas.getContext("2d");
  pen.reset();
  pen.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(pen, { font: FONT, fillStyle: theme.soft, textBaseline: "middle", textAlign: "center", lineJoin: "bevel" });
  lines = lines.filter((line) => line.values.some(Number.isFinite));
  if (!lines.length) return pen.fillText(empty, width / 2, height / 2);

  const [low, high] = range(lines, fromZero);
  const scale = axis(low, high, Math.max(3, height / 42), whole);
  const named = lines.filter((line) => line.name);
  const widest = (texts) => Math.max(0, ...texts.map((text) => pen.measureText(text).width));
  const namesWidth = Math.min(0.25 * width, widest(named.map((line) => line.name)) + 1);
  const left = widest(scale.texts) + 10;
  const right = width - Math.max(16, namesWidth + 6);
  const bottom = height - 20;
  const last = now ?? xs.at(-1);
  const first = Math.min(xs[0], xs[0] < last ? xs[0] : last - 1);
  const across = (x) => left + ((x - first) / (last - first)) * (right - left);
  const up = (y) => bottom - ((y - low) / (high - low)) * (bottom - 6);

  const most = Math.max(2, (right - left) / 70);
  const positions = now === undefined ? axis(first, last, most, xs.every(Number.isInteger)) : timeAxis(first, now, most);
  positions.values.forEach((x, place) => pen.fillText(positions.texts[place], across(x), height - 7));
  pen.textAlign = "right";
  scale.values.forEach((y, place) => pen.fillText(scale.texts[place], left - 7, up(y)));
  pen.fillStyle = theme.rule;
  for (const y of scale.values) pen.fillRect(left, Math.round(up(y)), right - left, 1);
  for (const line of lines) drawLine(pen, line, xs, now, across, up);
  drawNames(pen, named, right + 5, namesWidth, bottom, up);
}
