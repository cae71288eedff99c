// Line charts on a canvas.

export const COLOURS = ["#2f6fde", "#e8743b", "#19a979", "#d64570", "#8f5fd6", "#13a4b4", "#c29b0c", "#7a6a53"];
export const FAINT = "#8793a555";

export function short(value, digits = 4) {
  if (value === null || value === undefined) return "–";
  const size = Math.abs(value);
  if (size >= 1e4 && size < 1e15) return value.toLocaleString("en", { notation: "compact", maximumSignificantDigits: digits });
  return size && (size < 1e-3 || size >= 1e15) ? value.toExponential(1) : String(Number(value.toPrecision(digits)));
}

function ticks(low, high, count) {
  const rough = (high - low) / count, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.min(20, Math.floor(high / step) - first + 1) }, (_, i) => (first + i) * step);
}

function range(values, fromZero) {
  let low = fromZero ? 0 : Infinity, high = fromZero ? 0 : -Infinity;
  for (const value of values) if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  const margin = 0.06 * (high - low) || 0.1 * Math.abs(high) || 1;
  return [fromZero && low === 0 ? 0 : low - margin, high + margin];
}

const edge = ({ values, errors, intervals }, side) =>
  intervals?.map((ends) => ends[(side + 1) / 2] ?? NaN) ?? errors?.map((error, i) => values[i] + side * 1.96 * (error ?? NaN)) ?? [];

// `lines` is a list of {values, errors, intervals, colour, dashed}, drawn in order, over the shared positions `xs`.
// Standard `errors` give a line its 95% band, and `intervals` give it a band by its ends.
export function draw(canvas, xs, lines, { fromZero = false, bare = false, unit = "", empty = "Waiting for rows" } = {}) {
  const scale = devicePixelRatio, width = canvas.clientWidth, height = canvas.clientHeight;
  [canvas.width, canvas.height] = [width * scale, height * scale];
  const pen = canvas.getContext("2d"), style = getComputedStyle(canvas);
  pen.scale(scale, scale);
  Object.assign(pen, { font: "11px system-ui, sans-serif", fillStyle: style.getPropertyValue("--soft"), textBaseline: "middle", lineJoin: "round" });
  const [low, high] = range(lines.flatMap((line) => [...line.values, ...edge(line, 1), ...edge(line, -1)]), fromZero);
  if (xs.length < 2 || xs.at(-1) <= xs[0] || !lines.some((line) => line.values.some(Number.isFinite))) {
    pen.textAlign = "center";
    if (!bare) pen.fillText(empty, width / 2, height / 2);
    return;
  }
  const left = bare ? 0 : 48, right = width - (bare ? 0 : 14), top = bare ? 2 : 6, bottom = height - (bare ? 2 : 20);
  const across = (x) => left + ((x - xs[0]) / (xs.at(-1) - xs[0])) * (right - left);
  const up = (y) => bottom - ((y - low) / (high - low)) * (bottom - top);
  if (!bare) {
    Object.assign(pen, { strokeStyle: style.getPropertyValue("--rule"), textAlign: "right" });
    for (const y of ticks(low, high, height / 42)) {
      pen.fillText(short(y), left - 7, up(y));
      pen.stroke(new Path2D(`M${left} ${Math.round(up(y)) + 0.5}H${right}`));
    }
    pen.textAlign = "center";
    for (const x of ticks(xs[0], xs.at(-1), width / 90)) pen.fillText(short(x, 7) + unit, across(x), height - 7);
  }
  for (const line of lines) {
    const { values, colour, dashed } = line, trace = (y, i) => Number.isFinite(y) && pen.lineTo(across(xs[i]), up(y));
    pen.beginPath();
    edge(line, 1).forEach(trace);
    edge(line, -1).reverse().forEach((y, i) => trace(y, values.length - 1 - i));
    pen.fillStyle = `${colour.slice(0, 7)}2e`;
    pen.fill();
    Object.assign(pen, { strokeStyle: colour, lineWidth: colour === FAINT ? 1 : 1.8 });
    pen.setLineDash(dashed ? [5, 4] : []);
    pen.beginPath();
    values.forEach(trace);
    pen.stroke();
  }
}
