// Asks for each new state, and shows it. Whatever the run says goes in as text, never as markup.
import { $, setText } from "./dom.js";
import { connectControls } from "./controls.js";
import { drawLanes, drawOverview, workerAt } from "./lanes.js";
import { drawPlots } from "./plots.js";

const view = { first: 0, troubled: false, metric: "" };
let state = null;
let asking = new AbortController();

const brief = (value) => (value == null ? "–" : String(Number(value.toPrecision(4))));
const hasEnded = () => Boolean(state?.status) && state.status !== "running";

function clock(seconds) {
  if (seconds < 120) return `${seconds.toFixed(1)} s`;
  const minutes = Math.floor(seconds / 60);
  if (minutes < 120) return `${minutes} min ${Math.floor(seconds % 60)} s`;
  return `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

// What has happened and what it means: whether it is bad news, a headline, and the rest.
function story() {
  const round = state.round.toLocaleString("en");
  const lasting = state.faults.filter(([, kind, , , isLasting]) => isLasting && kind !== "delay");
  const blame = lasting.slice(0, 3).map(([where, kind]) => `a ${kind} of ${where}`).join(", ");
  const isHeldUp = state.started && state.waited > 3;
  const fault = isHeldUp && blame ? ` It was held up for ${clock(state.waited)}, during ${blame}.` : "";
  if (hasEnded()) {
    const isBad = !["finished", "stopped"].includes(state.status) || state.reason.includes("blown up");
    const reason = state.reason ? `: ${state.reason}` : "";
    return [isBad, `The run has ${state.status} after ${round} rounds${reason}.`, `${fault} Its results are in ${state.folder}.`];
  }
  const waits = state.waits_for ? `Round ${(state.round + 1).toLocaleString("en")}: ${state.waits_for}.` : "";
  if (!state.started) return [false, "Training has not begun.", waits];
  if (isHeldUp && blame) return [true, `No round has ended for ${clock(state.waited)}, during ${blame}.`, waits];
  return [false, isHeldUp ? `No round has ended for ${clock(state.waited)}.` : "Training.", waits];
}

function drawStory() {
  const [isBad, headline, rest] = story();
  $("#story").classList.toggle("bad", isBad);
  setText($("#headline"), headline);
  setText($("#waits"), rest);
}

function faultLine([where, kind, start, end, isLasting]) {
  return `${kind} of ${where}, from ${clock(start)}, ${isLasting ? "still in force" : `for ${clock(end - start)}`}`;
}

// A list is left alone while it is the same, so that it can be selected from.
function setList(parent, texts, make) {
  const key = JSON.stringify(texts);
  if (parent.shown !== key) parent.replaceChildren(...texts.map(make));
  parent.shown = key;
}

function showOutage(text) {
  const outage = hasEnded() ? null : text;
  $("#outage").hidden = !outage;
  setText($("#outage"), outage ? `Not live: ${outage}. This page keeps trying.` : "");
  $("main").classList.toggle("stale", Boolean(outage));
  $("#story").hidden = Boolean(outage);
  const status = outage ? "unknown" : state.status;
  setText($("#status"), status);
  $("#status").className = `badge ${status}`;
  for (const button of document.querySelectorAll(".control")) button.disabled = status !== "running";
}

function draw() {
  if (!state || document.hidden) return;
  setText($("#server"), state.server);
  setText($("#round"), state.round.toLocaleString("en"));
  const knowsEnd = state.rounds > state.round || state.status === "finished"; // only a script knows its own
  setText($("#rounds"), knowsEnd ? `of ${state.rounds.toLocaleString("en")}` : "");
  $("#progress").hidden = !knowsEnd;
  for (const each of ["#time", "#now"]) setText($(each), clock(state.time));
  setText($("#halfway"), clock(state.time / 2));
  setText($("#ratio"), state.ratio?.toFixed(3) ?? "–");
  setText($("#score-name"), state.metric || "train_loss");
  setText($("#score"), brief(state.metric ? state.scores[1].at(-1) : state.train_loss));
  setText($("#left"), hasEnded() ? "" : state.left);
  drawStory();
  setList($("#fault-list"), state.faults.map(faultLine), (text) => setText(document.createElement("li"), text));
  setText($("#fault-count"), state.fault_count > state.faults.length ? `the latest ${state.faults.length} of ${state.fault_count}` : "");
  $("#progress").value = state.round / (state.rounds || 1);
  setList($("#metric"), state.metrics, (name) => new Option(name, name));
  setList($("#warnings"), state.warnings, (text) => setText(document.createElement("li"), text));
  $("#metric").hidden = !state.metrics.length;
  if ($("#metric").value !== state.metric) $("#metric").value = state.metric;
  $("#previous").disabled = state.previous == null;
  $("#next").disabled = state.next == null;
  $("#many").hidden = !state.has_pages && !view.troubled;
  drawOverview(state);
  drawLanes(state);
  drawPlots(state);
  showOutage(state.outage);
}

function look(changes) {
  Object.assign(view, changes);
  asking.abort();
}

async function follow() {
  for (let after = 0; ; ) {
    asking = new AbortController();
    try {
      const query = new URLSearchParams({ after, ...view });
      const response = await fetch(`state?${query}`, { signal: asking.signal });
      if (!response.ok) throw new Error(await response.text());
      state = await response.json();
      after = state.version;
    } catch {
      after = 0;
      if (!asking.signal.aborted) {
        showOutage("the process that serves this page does not answer");
        await new Promise((resolve) => setTimeout(resolve, 2000));
      }
      continue;
    }
    draw();
  }
}

$("#metric").onchange = (event) => look({ metric: event.target.value });
$("#troubled").onchange = (event) => look({ troubled: event.target.checked, first: 0 });
$("#first").oninput = (event) => look({ first: parseInt(event.target.value) || 0 });
$("#previous").onclick = () => look({ first: state.previous });
$("#next").onclick = () => look({ first: state.next });
$("#overview").onclick = (event) => look({ first: workerAt(event) });
document.addEventListener("visibilitychange", draw);
connectControls();
follow();
