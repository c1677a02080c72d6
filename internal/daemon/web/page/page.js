// Polls the node, and keeps a card for each service.
import { actionsOf } from "./actions.js";
import { confirmAction } from "./dialog.js";
import { el, moment, pill, update } from "./dom.js";
import { drawPool, isOut } from "./pool.js";
import { commands, databases, headline, margin, nodes, problems, reason, steps } from "./service.js";
import { clocks, lanes, terms } from "./times.js";

const POLL_MS = 1000, TIMEOUT_MS = 4000, TICK_MS = 100;
const PARTS = [reason, margin, problems, nodes, databases, steps, commands, clocks, lanes, terms];

const cards = new Map(); // by service name
let heardAt = null; // performance.now() at the latest answer
let lost = false;
let sought = ""; // a service to scroll to, once it has a card

const contact = () => ({ lost, late: Math.max(0, performance.now() - heardAt - 1.5 * POLL_MS) / 1000 });
const chosen = () => new URLSearchParams(location.hash.slice(1)).get("service") ?? "";

class Card {
  constructor(open) {
    this.summary = el("summary");
    this.parts = new Map(PARTS.map((draw) => [draw, el("div", `part-${draw.name}`)]));
    this.root = el("details", "card", this.summary, ...this.parts.values());
    this.root.open = open;
    this.root.addEventListener("toggle", () => this.show(this.service));
    this.root.addEventListener("click", ({ target }) => {
      const action = target.dataset.key && actionsOf(this.service).find((a) => a.key === target.dataset.key);
      if (action) confirmAction(this.service, action);
    });
  }

  show(service) {
    this.service = service;
    update(this.summary, headline(service));
    if (this.root.open) for (const [draw, part] of this.parts) update(part, draw(service, contact()));
  }

  tick() {
    if (this.root.open) update(this.parts.get(clocks), clocks(this.service, contact()));
  }
}

let drawnPools = "";

// A pool of one service would only repeat its card.
function showPools(view) {
  const text = JSON.stringify(view), many = view.here.length > 1 || view.pools.some((p) => p.services.length > 1);
  if (text === drawnPools) return;
  drawnPools = text;
  update(document.getElementById("pool"), many ? view.pools.map((p) => drawPool(p, new Set(view.here), view.pools.length > 1)) : []);
}

function arrange(parent, children) {
  if (children.length !== parent.children.length || children.some((child, i) => child !== parent.children[i])) parent.replaceChildren(...children);
}

function show(services, view) {
  const names = new Set(services.map((s) => s.service));
  for (const name of cards.keys()) if (!names.has(name)) cards.delete(name);
  for (const s of services) {
    if (!cards.has(s.service)) cards.set(s.service, new Card(services.length <= 2 || isOut(s) || s.service === chosen()));
    cards.get(s.service).show(s);
  }
  const list = document.getElementById("services"), pool = document.getElementById("pool");
  arrange(list, services.map((s) => cards.get(s.service).root));
  arrange(document.querySelector("main"), services.length > 1 ? [pool, list] : [list, pool]);
  showPools(view);
  reveal();
  const out = [...services, ...view.pools.flatMap((p) => p.services)].some(isOut);
  document.title = `${out ? "⚠ " : ""}${view.here.length === 1 ? view.here[0] : `${view.here.length} services`} · baton`;
  update(document.getElementById("viewer"), [view.node && el("span", "", `as seen by ${view.node}`)]);
}

function reveal() {
  const card = cards.get(sought);
  if (!card) return;
  sought = "";
  card.root.open = true;
  card.summary.focus();
  card.root.scrollIntoView();
}

function showContact() {
  const banner = document.getElementById("lost");
  const since = heardAt === null ? "" : ` What you see dates from ${moment(Date.now() - (performance.now() - heardAt))}.`;
  if (lost && banner.hidden) banner.textContent = `Lost contact with this node, and still trying.${since} Open another node's page for the present.`;
  banner.hidden = !lost;
  document.body.classList.toggle("lost", lost);
  if (lost) document.title = "⚠ no contact · baton";
  update(document.getElementById("live"), [lost ? pill("bad", "no contact") : pill("good", "live")]);
}

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

async function poll() {
  try {
    const [services, view] = await Promise.all([get(`overview?${new URLSearchParams({ service: chosen() })}`), get("pool")]);
    heardAt = performance.now();
    lost = false;
    show(services, view);
  } catch (error) {
    console.warn(error);
    lost = true;
  }
  showContact();
  setTimeout(poll, POLL_MS);
}

// Without TLS there is no navigator.clipboard. If the older way fails too, the command is left selected.
addEventListener("click", ({ target }) => {
  if (!target.matches(".command button")) return;
  getSelection().selectAllChildren(target.previousSibling);
  target.textContent = document.execCommand("copy") ? "Copied" : "Selected";
});
addEventListener("hashchange", () => {
  sought = chosen();
  reveal();
});
setInterval(() => document.hidden || cards.forEach((card) => card.tick()), TICK_MS);
poll();
