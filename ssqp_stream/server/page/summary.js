// The top of the page: the job's state, what is wrong with it, and its figures.
import { byId, setChildren, setHidden, setText } from "./dom.js";
import { NOTHING, count, duration, number, percent } from "./format.js";

// A job that has had no good row for this many seconds is idle.
const IDLE = 5;

// `link` says how the connection is: {refused, hasToken, silent}, the last in seconds.
function state(job, link) {
  if (link.refused) return [link.hasToken ? "✕ wrong token" : "✕ needs its token", "bad"];
  if (job.hasEnded) return [`■ ${job.newest.status}`, job.newest.status === "infeasible" ? "bad" : ""];
  if (link.silent) return [`✕ no answer for ${duration(link.silent)}`, "bad"];
  if (!job.status) return ["connecting", ""];
  const parts = Object.keys(job.status.problems);
  if (parts.length) return [`▲ in trouble: ${parts.join(", ")}`, "bad"];
  if (!job.newest) return ["○ waiting for rows", "warn"];
  return job.status.idle > IDLE ? [`○ idle for ${duration(job.status.idle)}`, "warn"] : ["● running", "good"];
}

function notices(job, link) {
  if (link.refused && link.hasToken) return [{ label: "Token", text: "The job refused that token.", tone: "bad" }];
  const problems = Object.entries(job.hasEnded ? {} : (job.status?.problems ?? {}));
  const found = problems.map(([part, text]) => ({ label: `Trouble with the ${part}`, text, tone: "bad" }));
  for (const [field, label] of Object.entries({ warning: "Warning", message: "Note", advice: "Advice" })) {
    const text = job.newest?.[field];
    if (text && !found.some((notice) => notice.text === text)) found.push({ label, text, tone: "warn" });
  }
  return found;
}

function figures(job, link) {
  const { newest, status } = job;
  if (!newest) return {};
  const live = status && !job.hasEnded ? status : null;
  const rate = live && !link.silent ? count(job.rate((each) => each.rows)) : NOTHING;
  const found = {
    Rows: count(newest.rows.used),
    Rejected: count(Math.max(newest.rows.rejected, live?.rejected ?? 0)),
    "Rows a second": rate,
  };
  const lag = live?.lag ?? newest.lag;
  if (Number.isFinite(lag)) found.Lag = count(lag);
  found.QPs = count(newest.qp_solves);
  if ("qp_probability" in newest) {
    found["Chance of a QP"] = percent(newest.qp_probability);
    found["QPs skipped"] = percent(newest.skipped_share);
  }
  if ("keys" in newest) found.Keys = count(newest.keys);
  if (newest.events) found["Events waiting"] = count(newest.events.waiting);
  if (newest.interval) found.Coverage = percent(newest.interval.coverage);
  if (newest.drift?.memory) found["Rows remembered"] = count(newest.drift.memory);
  return found;
}

function makeFigure([name]) {
  const pair = document.createElement("div");
  pair.append(Object.assign(document.createElement("dt"), { textContent: name }), document.createElement("dd"));
  return pair;
}

export function showSummary(job, link) {
  const { newest } = job;
  const [text, tone] = state(job, link);
  setText(byId("status"), text, `pill ${tone}`);
  const title = `${text} · ssqp-stream`;
  if (document.title !== title) document.title = title;
  document.body.classList.toggle("stale", Boolean(link.silent || link.refused) && !job.hasEnded);
  setHidden(byId("login"), !link.refused);
  setHidden(byId("feasible"), !newest || (newest.feasible && !newest.constraints.length));
  if (newest?.feasible) setText(byId("feasible"), "✓ constraints hold", "pill good");
  else if (newest) setText(byId("feasible"), `✕ constraints broken by ${number(newest.max_violation)}`, "pill bad");
  setText(byId("about"), [job.status?.source, newest?.method].filter(Boolean).join(" · "));

  const said = notices(job, link);
  setHidden(byId("notices"), !said.length);
  const show = (item, notice) => setText(item, `${notice.label}: ${notice.text}`, notice.tone);
  setChildren(byId("notices"), said, (notice) => notice.label, () => document.createElement("li"), show);
  const pairs = Object.entries(figures(job, link));
  setChildren(byId("figures"), pairs, ([name]) => name, makeFigure, (pair, [, value]) => setText(pair.lastChild, value));
}
