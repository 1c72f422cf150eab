// The buttons and forms, and the line that says what each did.
import { $, setText } from "./dom.js";

let hiding;

function say(text, refused) {
  const answer = setText($("#answer"), text);
  answer.className = refused ? "refused" : "";
  answer.hidden = false;
  clearTimeout(hiding);
  hiding = setTimeout(() => (answer.hidden = true), refused ? 15000 : 5000);
}

// A form that is refused stays open with its values, so that they can be corrected.
async function press(request) {
  let [text, refused] = ["The process that serves this page does not answer.", true];
  try {
    const response = await fetch("press", { method: "POST", body: JSON.stringify(request) });
    [text, refused] = [await response.text(), !response.ok];
  } catch {}
  if (refused && $("#more").open) return setText($("#more-error"), text);
  $("#more").close();
  say(text, refused);
}

function showFieldsOfKind() {
  for (const label of document.querySelectorAll("[data-kinds]")) {
    label.hidden = !label.dataset.kinds.split(" ").includes($("#fault").kind.value);
    label.control.disabled = label.hidden;
  }
}

function openForms(worker) {
  setText($("#more-name"), `Worker ${worker}`);
  setText($("#more-error"), "");
  for (const form of document.forms) form.reset();
  showFieldsOfKind();
  $("#power").onsubmit = (event) => {
    event.preventDefault();
    press({ action: "power", worker, power: event.target.power.value });
  };
  $("#fault").onsubmit = (event) => {
    event.preventDefault();
    press({ action: "fault", worker, fault: Object.fromEntries(new FormData(event.target)) });
  };
  $("#more").showModal();
}

export function connectLane(lane, worker) {
  $(".partition", lane).onclick = () => press({ action: "fault", worker, fault: { kind: "partition" } });
  $(".heal", lane).onclick = () => press({ action: "heal", worker });
  $(".cancel", lane).onclick = () => press({ action: "cancel", worker });
  $(".more", lane).onclick = () => openForms(worker);
}

export function connectControls() {
  $("#heal-all").onclick = () => press({ action: "heal" });
  $("#stop").onclick = () => confirm("Stop the run? It is saved, and can be resumed.") && press({ action: "stop" });
  $("#close").onclick = () => $("#more").close();
  $("#fault").kind.onchange = showFieldsOfKind;
  showFieldsOfKind();
}
