// The confirmation of an action, its request, and its outcome.
import { command, el, notice, update } from "./dom.js";

const part = (id) => document.getElementById(id);
const dialog = document.querySelector("dialog");

let token = ""; // the last that was accepted; never stored
let asked = null; // the service and the action that the dialog shows, and its stage

function show(stage, ...outcome) {
  asked.stage = stage;
  const asking = stage === "asking";
  for (const [id, wanted] of [["token", asking && !token], ["vouch", asking && Boolean(asked.action.vouch)]]) {
    part(`${id}-row`).hidden = !wanted;
    part(id).required = wanted;
  }
  part("confirm").hidden = !asking;
  part("cancel").textContent = asking ? "Cancel" : "Close";
  update(part("outcome"), outcome);
  // Never the button that confirms: one key too many must not stop a service.
  [part("vouch"), part("token"), part("cancel")].find((field) => field.required !== false && !field.checked).focus();
}

export function confirmAction(s, action) {
  asked = { s, action };
  dialog.querySelector("form").reset();
  part("question").textContent = `${action.title}?`;
  update(part("effect"), [el("p", "", action.effect), command(s, ["baton", ...action.args])]);
  part("vouch-text").textContent = action.vouch ?? "";
  part("confirm").textContent = action.title;
  part("confirm").className = action.grave ? "primary bad" : "primary calm";
  dialog.showModal();
  show("asking");
}

async function post({ s, action }, secret) {
  try {
    const response = await fetch(`api/v1/services/${encodeURIComponent(s.service)}/${action.route}`, {
      method: "POST", body: JSON.stringify(action.body), redirect: "error",
      headers: { Authorization: `Bearer ${secret}`, "Content-Type": "application/json" },
    });
    return { status: response.status, ...(await response.json()) };
  } catch {
    return { status: 0, error: "no answer came, so the change may or may not have been made. Close this, and see what the page shows." };
  }
}

dialog.querySelector("form").addEventListener("submit", async (event) => {
  event.preventDefault();
  if (asked.stage !== "asking") return;
  const request = asked, secret = token || part("token").value.trim();
  part("token").value = "";
  show("waiting", notice("calm", "Waiting for the group. Closing this does not take the change back."));
  const answer = await post(request, secret);
  const tryAgain = answer.status === 401 || answer.status === 429;
  token = tryAgain ? "" : secret;
  if (answer.result && (asked !== request || !dialog.open)) return;
  if (asked !== request || !dialog.open) confirmAction(request.s, request.action); // a failure must not go unseen
  if (answer.result) show("done", notice("good", `Done: ${answer.result}`));
  else show(tryAgain ? "asking" : "done", notice("bad", answer.error ?? `The answer was ${answer.status}.`));
});

part("cancel").addEventListener("click", () => dialog.close());
// The event comes late, when the dialog may be open again.
dialog.addEventListener("close", () => dialog.open || dialog.querySelector("form").reset());
