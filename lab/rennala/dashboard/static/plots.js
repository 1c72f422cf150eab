// The two plots. Plotly reads tags in a name, so no name of the user's is given to it.
import { $ } from "./dom.js";

const CONFIG = { displayModeBar: false, responsive: true };

function line(name, x, y, style) {
  return { name, x, y, mode: y?.length === 1 ? "markers" : "lines", line: { width: 2, ...style } };
}

function plot(element, lines, xTitle, yaxis, revision) {
  const layout = {
    margin: { l: 52, r: 8, t: 24, b: 36 },
    font: { family: "system-ui, sans-serif", size: 11 },
    showlegend: true,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    xaxis: { title: { text: xTitle, standoff: 4 }, zeroline: false },
    yaxis: { zeroline: false, exponentformat: "e", ...yaxis },
    hovermode: "x unified",
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    uirevision: revision, // a zoom lasts while this does
  };
  Plotly.react(element, lines.filter(({ y }) => y?.some((value) => value != null)), layout, CONFIG);
}

export function drawPlots({ curves, scores, metric }) {
  const [round, time, predicted, modelled, trainLoss] = curves;
  const losses = [line("evaluated", scores[0], scores[1], { color: "#2b6cb0" })];
  if (!metric || metric.endsWith("loss")) {
    losses.unshift(line("train_loss", time, trainLoss, { color: "#b5c9e2", width: 1 }));
  }
  const values = losses.flatMap(({ y }) => y ?? []).filter((value) => value != null);
  const isWide = Math.min(...values) > 0 && Math.max(...values) > 50 * Math.min(...values);
  plot($("#loss"), losses, "time (s)", isWide ? { type: "log", nticks: 4, minorloglabels: "none" } : { type: "linear" }, metric || "-");
  const times = [
    line("measured", round, time, { color: "#2b6cb0" }),
    line("modelled", round, modelled, { color: "#e08214", dash: "dot" }),
    line("predicted", round, predicted, { color: "#1c2127", dash: "dash", width: 1 }),
  ];
  plot($("#times"), times, "round", { title: { text: "seconds", standoff: 4 } }, "-");
}
