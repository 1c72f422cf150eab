// A lane for each of some workers, and a square for each of them all.
import { $, setText } from "./dom.js";
import { connectLane } from "./controls.js";

const STATES = {
  w: ["well", "#a9c8ea"],
  f: ["under a fault", "#c62828"],
  s: ["silent", "#5b2a86"],
  a: ["absent", "#8b949e"],
  u: ["spare", "#f0f2f4"],
};
const SVG = "http://www.w3.org/2000/svg";
const STRIP = 0.3; // the height of the faults under a lane, whose own is 1
let squares = { side: 1, columns: 1 };

function area([width, rates], peak) {
  const steps = rates.map((rate, bin) => `V${1 - rate / peak}H${(bin + 1) * width}`);
  return `M0 1${steps.join("")}V1Z`;
}

// Each kind of fault has a band of its own, so that none hides another.
function strip(spans, now, top, height) {
  const kinds = [...new Set(spans.map(([kind]) => kind))];
  return spans.map(([kind, start, end]) => {
    const rect = document.createElementNS(SVG, "rect");
    const band = height / kinds.length;
    const width = Math.max(end - start, now / 400);
    const attributes = { x: start, width, y: top + band * kinds.indexOf(kind), height: band, "data-kind": kind };
    for (const [name, value] of Object.entries(attributes)) rect.setAttribute(name, value);
    const title = `${kind}, from ${start.toFixed(1)} to ${end.toFixed(1)} s`;
    rect.append(setText(document.createElementNS(SVG, "title"), title));
    return rect;
  });
}

function key(kind) {
  const [label, square] = ["span", "i"].map((tag) => document.createElement(tag));
  square.dataset.kind = kind;
  label.append(square, ` ${kind}`);
  return label;
}

function newLane(worker) {
  const element = $("#lane").content.firstElementChild.cloneNode(true);
  element.id = `worker-${worker}`;
  setText($(".name", element), `Worker ${worker}`);
  connectLane(element, worker);
  return element;
}

function fill(element, lane, now, peak) {
  const [used, lost] = [lane.used, lane.lost].map((count) => count.toLocaleString("en"));
  setText($(".state", element), lane.state).className = `badge state ${lane.letter.replace("f", "w")}`;
  setText($(".faults", element), lane.faults.join(", "));
  setText($(".work", element), `${lane.power}, ${used} used, ${lost} lost`);
  setText($(".link", element), lane.link);
  $("svg", element).setAttribute("viewBox", `0 0 ${now || 1} ${1 + STRIP}`);
  $(".lost", element).setAttribute("d", area(lane.power_rates, peak));
  $(".used", element).setAttribute("d", area(lane.used_rates, peak));
  $("g", element).replaceChildren(...strip(lane.spans, now, 1, STRIP));
}

// A lane's element lasts while it is shown, so that a button stays under the pointer.
export function drawLanes({ lanes, time, server_spans }) {
  const parent = $("#lanes");
  const elements = lanes.map(({ id }) => $(`#worker-${id}`) ?? newLane(id));
  const peak = 1.1 * Math.max(0, ...lanes.flatMap((lane) => [...lane.power_rates[1], ...lane.used_rates[1]])) || 1;
  lanes.forEach((lane, index) => fill(elements[index], lane, time, peak));
  $("#server-lane").hidden = !server_spans.length;
  $("#server-lane svg").setAttribute("viewBox", `0 0 ${time || 1} 1`);
  $("#server-lane svg").replaceChildren(...strip(server_spans, time, 0, 1));
  const kinds = new Set([...lanes.flatMap((lane) => lane.spans), ...server_spans].map(([kind]) => kind));
  $("#kinds").replaceChildren(...[...kinds].map(key));
  const same = elements.length === parent.children.length && elements.every((each, i) => each === parent.children[i]);
  if (!same) parent.replaceChildren(...elements);
}

export function drawOverview({ states, lanes }) {
  const counts = Object.entries(STATES).map(([letter, [name]]) => [states.split(letter).length - 1, name]);
  const named = counts.filter(([count]) => count).map(([count, name]) => `${count.toLocaleString("en")} ${name}`);
  setText($("#census"), named.join(", "));
  const canvas = $("#overview");
  if (!canvas.clientWidth) return;
  const side = Math.max(2, Math.min(18, Math.floor(Math.sqrt((canvas.clientWidth * 130) / states.length))));
  const columns = Math.floor(canvas.clientWidth / side);
  squares = { side, columns };
  [canvas.width, canvas.height] = [canvas.clientWidth, side * Math.ceil(states.length / columns)];
  const pen = canvas.getContext("2d");
  const corner = (worker) => [(worker % columns) * side, Math.floor(worker / columns) * side];
  [...states].forEach((letter, worker) => {
    pen.fillStyle = STATES[letter][1];
    pen.fillRect(...corner(worker), side - 1, side - 1);
  });
  for (const [x, y] of lanes.map(({ id }) => corner(id))) pen.strokeRect(x + 0.5, y + 0.5, side - 2, side - 2);
}

export function workerAt({ offsetX, offsetY }) {
  return Math.floor(offsetY / squares.side) * squares.columns + Math.floor(offsetX / squares.side);
}
