// The live page. Iterates come as a stream of events. All else is asked for, so a job that has frozen is noticed.
import { byId, setHidden } from "./dom.js";
import { Job } from "./job.js";
import { showCoefficients, showConstraints, showCurves, showKeys, showOutputs } from "./model.js";
import { showAlarms, showLoss, showReading, showServing } from "./stream.js";
import { showSummary } from "./summary.js";

// In milliseconds: between updates, between requests, and the wait for an answer.
const SHOW_EVERY = 250;
const ASK_EVERY = 500;
const PATIENCE = 4000;

let job = new Job();
let iterates = new AbortController();
let answered = performance.now();
let refused = false;
let failed = false;

const pause = (milliseconds) => new Promise((resume) => setTimeout(resume, milliseconds));
const searched = (id) => byId(id).value.trim();

// URLSearchParams would take a token's + for a space.
function takeToken() {
  const written = location.hash.match(/^#token=(.*)/)?.[1];
  if (!written) return;
  try {
    sessionStorage.token = decodeURIComponent(written);
  } catch {
    sessionStorage.token = written;
  }
}

async function request(path, parameters = {}, signal = AbortSignal.timeout(PATIENCE)) {
  // A header cannot hold other letters, so no job has such a token. Without them, it is refused like any wrong one.
  const token = sessionStorage.token?.replace(/[^ -\xff]/g, "?");
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const answer = await fetch(`${path}?${new URLSearchParams(parameters)}`, { headers, signal });
  refused = answer.status === 401;
  if (!answer.ok) throw new Error(`${path} answered ${answer.status}`);
  return answer;
}

const ask = async (path, parameters) => (await request(path, parameters)).json();

// EventSource cannot send a token, so the stream is read with fetch.
async function listen(listening, signal) {
  for (const iterate of await (await request("history", {}, signal)).json()) listening.addIterate(iterate);
  const reader = (await request("events", { summary: "" }, signal)).body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let part = await reader.read(); !part.done; part = await reader.read()) {
    const lines = (rest + part.value).split("\n");
    rest = lines.pop();
    const last = lines.findLast((text) => text.startsWith("data:"));
    if (last) listening.addIterate(JSON.parse(last.slice(5)));
  }
}

async function keepListening(listening, signal) {
  while (!signal.aborted && !listening.hasEnded) {
    await listen(listening, signal).catch(() => {});
    await pause(1000);
  }
}

async function askForStatus() {
  const status = await ask("page/status");
  if (status.run !== job.status?.run) {
    // Nothing of another run, which may be of another job, is kept.
    iterates.abort();
    iterates = new AbortController();
    job = new Job();
    keepListening(job, iterates.signal);
  }
  job.addStatus(status);
  answered = performance.now();
}

async function askForSearches(asking) {
  const search = searched("search");
  if (asking.newest?.largest && search) asking.terms = await ask("page/terms", { search });
  if (asking.newest?.keys) asking.keys = await ask("page/keys", { search: searched("key"), key: sessionStorage.chosen ?? "" });
}

export function show() {
  const silent = failed ? Math.max(1, (performance.now() - answered) / 1000) : 0;
  showSummary(job, { refused, hasToken: Boolean(sessionStorage.token), silent });
  setHidden(document.querySelector("main"), !job.newest);
  if (!job.newest || document.hidden) return;
  showAlarms(job);
  showCoefficients(job, searched("search"));
  showCurves(job);
  showServing(job);
  showLoss(job);
  showReading(job, silent);
  showConstraints(job);
  showKeys(job, searched("key"));
  showOutputs(job);
}

async function repeat(step, every) {
  for (;;) {
    await step();
    await pause(every);
  }
}

takeToken();
addEventListener("hashchange", takeToken);
byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.token = byId("token").value.trim();
});
for (const id of ["search", "key"]) {
  byId(id).value = sessionStorage.getItem(`search ${id}`) ?? "";
  byId(id).addEventListener("input", () => sessionStorage.setItem(`search ${id}`, byId(id).value));
}
byId("keys").addEventListener("click", ({ target }) => {
  if (target.matches("button")) sessionStorage.chosen = target.textContent;
});
setInterval(show, SHOW_EVERY);
repeat(() => askForStatus().then(() => (failed = false), () => (failed = true)), ASK_EVERY);
repeat(() => askForSearches(job).catch(() => {}), ASK_EVERY);
