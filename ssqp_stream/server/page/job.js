// What the page knows of one run of a job.

// Iterates are kept this many seconds apart, up to this many.
const EVERY = 0.2;
const KEPT = 600;
const SPARSE = 150;
// A rate is over this many seconds.
const RATE_SECONDS = 2;

const rowsRead = (iterate) => (iterate.events?.scored ?? iterate.rows.used) + iterate.rows.rejected;

function keep(list, item) {
  list.push(item);
  if (list.length > KEPT) list.shift();
}

export class Job {
  past = [];
  newest = null;
  // The answers to the page's own requests.
  statuses = [];
  terms = null;
  keys = null;

  get status() {
    return this.statuses.at(-1);
  }

  get hasEnded() {
    return Boolean(this.newest) && this.newest.status !== "running";
  }

  // On the job's own clock.
  get now() {
    return Math.max(this.newest?.seconds ?? 0, this.hasEnded ? 0 : (this.status?.seconds ?? 0));
  }

  addIterate(iterate) {
    const before = this.newest;
    if (before && iterate.version <= before.version) return;
    // Of a wide model, only the largest coefficients and those that constraints name are sent.
    if (iterate.largest) iterate.coefficients = iterate.largest;
    // The last iterate before a pause is the model throughout that pause.
    if (before && before !== this.past.at(-1) && iterate.seconds - before.seconds >= EVERY) keep(this.past, before);
    if (!before || iterate.seconds - this.past.at(-1).seconds >= EVERY) keep(this.past, iterate);
    this.newest = iterate;
  }

  addStatus(status) {
    keep(this.statuses, status);
  }

  // The iterates to draw. The first fits, from a handful of rows, would set every chart's scale for minutes.
  get series() {
    const all = this.past.at(-1) === this.newest ? this.past : [...this.past, this.newest];
    return all.length > 10 && all[2].seconds - all[0].seconds < 5 * EVERY ? all.slice(2) : all;
  }

  // Fewer, for a chart of many lines. One that stood for long is always among them.
  get sparseSeries() {
    const { series } = this;
    const least = (this.now - series[0].seconds) / SPARSE;
    let last = -Infinity;
    return series.filter(({ seconds }, place) => {
      const isKept = seconds - last >= least || (series[place + 1]?.seconds ?? Infinity) - seconds >= least;
      if (isKept) last = seconds;
      return isKept;
    });
  }

  // The present rate of a total that each status has.
  rate(total) {
    const { status } = this;
    const before = this.statuses.findLast((earlier) => earlier.clock <= status.clock - RATE_SECONDS) ?? this.statuses[0];
    return Math.max(0, total(status) - total(before)) / (status.clock - before.clock);
  }

  // Rows a second, at even times. Rows come in steps, so there are none while the job is idle.
  get rates() {
    const totals = [
      ...this.series.map((iterate) => [iterate.seconds, rowsRead(iterate)]).filter(([at]) => !(at >= this.statuses[0]?.seconds)),
      ...this.statuses.filter((status) => status.seconds !== null).map((status) => [status.seconds, status.rows]),
    ];
    const start = totals[0]?.[0] ?? this.now;
    const width = Math.max(RATE_SECONDS, (this.now - start) / 120);
    const times = [];
    const values = [];
    let place = 0;
    for (let time = start; time + width <= this.now; time += width) {
      const before = totals[place][1];
      while (totals[place + 1]?.[0] <= time + width) place++;
      times.push(time);
      values.push(Math.max(0, totals[place][1] - before) / width);
    }
    return { times, values };
  }
}
