// The cards of the stream: its loss, rate and lag, its workers, its predictions, and a filter's alarms.
import { COLOURS, draw } from "./charts.js";
import { byId, card, setTable, setText } from "./dom.js";
import { count, number } from "./format.js";

const MOST_ALARMS = 20;

// Each line has `pick`, which takes its value from an iterate.
function drawHistory(id, job, lines, options = {}) {
  const { series } = job;
  const drawn = lines.map((line) => ({ ...line, values: series.map(line.pick) }));
  draw(byId(id), series.map((iterate) => iterate.seconds), drawn, { now: job.now, fromZero: true, ...options });
}

export function showLoss(job) {
  const { newest } = job;
  const losses = Object.entries(job.status?.served?.losses ?? {});
  setTable("baselines", ["Of the latest labels", "Loss"], losses.map(([name, loss]) => [name, number(loss)]));
  if (card("updates", newest.filter)) {
    setText(byId("loss-title"), "Error (RMS), and its bound");
    drawHistory("loss", job, [
      { pick: (iterate) => iterate.filter.bound, name: "bound", colour: COLOURS[1], dashed: true },
      { pick: (iterate) => iterate.filter.error, name: "error", colour: COLOURS[0] },
    ]);
    drawHistory("updates", job, [{ pick: (iterate) => iterate.filter.update_rate, colour: COLOURS[4] }]);
    return;
  }
  setText(byId("loss-title"), newest.events ? "Loss of the predictions that were served" : "Loss on rows not yet learnt");
  drawHistory("loss", job, [{ pick: (iterate) => iterate.recent_loss ?? iterate.objective, colour: COLOURS[0] }]);
}

export function showReading(job, isSilent) {
  const { newest, status, now } = job;
  const { times, values } = job.rates;
  draw(byId("rate"), times, [{ values, colour: COLOURS[2] }], { now, fromZero: true });
  if (card("lag", Number.isFinite(status?.lag ?? newest.lag))) {
    // An iterate comes only when the model moves, and the lag may grow without that.
    const polled = job.statuses.filter((each) => each.seconds !== null);
    const points = [...job.series.filter((iterate) => !(iterate.seconds >= polled[0]?.seconds)), ...polled];
    const line = { values: points.map((point) => point.lag), colour: COLOURS[4] };
    draw(byId("lag"), points.map((point) => point.seconds), [line], { now, fromZero: true, whole: true });
  }
  if (card("workers", status?.workers.length > 1)) {
    const rows = status.workers.map((worker, place) => {
      const rate = isSilent || job.hasEnded ? null : job.rate((each) => each.workers[place]?.records ?? 0);
      return [String(place + 1), count(rate), count(worker.lag)];
    });
    setTable("workers", ["Worker", "Records read a second", "Lag"], rows);
  }
  const reasons = Object.entries({ ...newest.rejections?.reasons, ...(job.hasEnded ? {} : status?.reasons) });
  if (card("rejections", reasons.length)) {
    setTable("rejections", ["Because", "Rows"], reasons.map(([reason, rows]) => [reason, count(rows)]));
  }
}

export function showServing(job) {
  const { newest } = job;
  const latest = job.status?.served?.latest;
  if (card("predictions", latest?.labels.length)) {
    const intervals = newest.interval ? ", with their intervals" : "";
    setText(byId("predictions-title"), `The last ${count(latest.labels.length)} labels, and what was predicted${intervals}`);
    draw(byId("predictions"), latest.labels.map((_, place) => place + 1), [
      { values: latest.predictions, lower: latest.lower, upper: latest.upper, name: "predicted", colour: COLOURS[0] },
      { values: latest.labels, name: "label (dots)", colour: COLOURS[1], dots: true },
    ]);
  }
  if (card("events", newest.events)) {
    const counts = (kind, states = {}) => Object.entries(states).map(([state, total]) => [`${kind} ${state}`, count(total)]);
    setTable("events", ["State", "Count"], [...counts("Events", newest.events), ...counts("Labels", newest.labels)]);
  }
  if (card("coverage", newest.interval)) {
    const lines = [
      { pick: (iterate) => iterate.interval?.level, name: "wanted", colour: COLOURS[1], dashed: true },
      { pick: (iterate) => iterate.interval?.recent_coverage, name: "covered", colour: COLOURS[0] },
    ];
    drawHistory("coverage", job, lines, { fromZero: false });
  }
}

export function showAlarms({ newest }) {
  if (!card("alarms", newest.faults)) return;
  const alarms = (newest.alarms ?? []).slice(-MOST_ALARMS).reverse();
  const listed = alarms.length < newest.faults ? `. These are the latest ${alarms.length}.` : "";
  setText(byId("alarms-title"), `▲ Faults: ${count(newest.faults)}${listed}`, "bad");
  const rows = alarms.map((alarm) => [
    alarm.time ? `read at ${alarm.time}` : `found at ${alarm.found}`,
    ...(newest.filters ? [alarm.key] : []),
    count(alarm.sample),
  ]);
  const headings = ["Time", ...(newest.filters ? ["Key"] : []), "Sample"];
  setTable("alarms", headings, rows, { words: headings.length - 1, keyColumns: headings.length });
}
