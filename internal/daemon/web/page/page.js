// Every string from the server goes into the page as a text node, through el().
const POLL_MS = 1000, TIMEOUT_MS = 4000, TICK_MS = 100;

const cards = new Map(); // by service name
let heardAt = null; // performance.now() at the latest answer
let lost = false;

function el(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.filter((child) => child != null));
  return node;
}

const words = (name) => name.replaceAll("_", " ");
const pill = (tone, text) => el("span", `pill ${tone}`, text);
const yesNo = (yes) => (yes ? "yes" : el("span", "dim", "no"));
const notice = (tone, text) =>
  el("p", `notice ${tone}`, ...text.split(/`(baton [^`]+)`/).map((part, i) => (i % 2 ? el("code", "", part) : part)));

function duration(seconds) {
  if (seconds < 1) return `${Math.round(seconds * 1000)} ms`;
  if (seconds < 120) return `${seconds.toFixed(1)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  if (seconds < 172800) return `${Math.round(seconds / 3600)} h`;
  return `${Math.round(seconds / 86400)} days`;
}

function moment(time) {
  const date = new Date(time);
  if (isNaN(date)) return "";
  const day = date.toDateString() === new Date().toDateString() ? {} : { month: "short", day: "numeric" };
  return date.toLocaleString([], { ...day, hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23" });
}

// A phone shows no headings, so a column that is `labelled` repeats its own in each cell.
function table(columns, rows) {
  const cell = (column, row) => {
    const td = el("td", column.className, column.value(row));
    if (column.labelled) td.dataset.label = column.title.toLowerCase();
    return td;
  };
  return el("table", "",
    el("thead", "", el("tr", "", ...columns.map((column) => el("th", "", column.title)))),
    el("tbody", "", ...rows.map((row) => el("tr", "", ...columns.map((column) => cell(column, row))))));
}

function summary(s) {
  const facts = [s.term ? `term ${s.term}` : "", s.active && (s.clustered ? "clustered" : "declustered"),
    s.active && s.gated && "gated",
    s.active && `${s.failures_tolerated || "no"} spare node${s.failures_tolerated === 1 ? "" : "s"}`,
    s.moving_to && `moving to ${s.moving_to}`, s.maintenance.length && `in maintenance: ${s.maintenance.join(", ")}`,
    s.state !== "started" && s.state, s.paused && "paused", s.flapping && "flapping",
    s.warnings.length === 1 && "1 warning", s.warnings.length > 1 && `${s.warnings.length} warnings`];
  const stale = s.local.etcd_error && !s.local.serving;
  let verdict = pill("bad", "nobody is serving");
  if (s.active) verdict = stale ? pill("warn", `${s.active} was active when etcd last answered`) : pill(s.flapping ? "warn" : "good", `${s.active} is active`);
  else if (stale || s.local.snapshot_age_seconds === null) verdict = pill("bad", "cannot tell who serves");
  return [el("h2", "", s.service), verdict, el("span", "dim", facts.filter(Boolean).join(" · "))];
}

const notices = (s) => [...(s.blocked ? [notice("bad", s.blocked)] : []), ...s.warnings.map((text) => notice("warn", text))];

function members(s) {
  const roleTones = { active: "good", standby: "calm", taking_over: "warn", demoting: "warn" };
  const health = (m, verdict, failures) => m.role === "witness" ? "–"
    : verdict === "fit" && failures ? el("span", "toned warn", "fit, with failed checks")
    : el("span", `toned ${{ fit: "good", starting: "warn" }[verdict] ?? "bad"}`, words(verdict));
  return [el("h3", "", "Members"), table([
    { title: "Node", value: (m) => m.node },
    { title: "Role", value: (m) => pill(roleTones[m.role] ?? "plain", words(m.role)) },
    { title: "As active", labelled: true, value: (m) => health(m, m.health_active, m.failed_check) },
    { title: "As standby", labelled: true, value: (m) => health(m, m.health_standby) },
    { title: "In sync", labelled: true, value: (m) => yesNo(m.in_sync) },
    { title: "Witness", labelled: true, value: (m) => yesNo(m.witness) },
    { title: "Note", className: "prose", value: (m) => m.note || null },
  ], s.members)];
}

function databases(s) {
  const rows = s.members.filter((m) => m.postgresql).map((m) => ({ node: m.node, ...m.postgresql }));
  if (!rows.length) return [];
  const tones = { primary: "good", streaming: "calm", down: "bad" };
  const lag = (d) => (d.lag_bytes === null ? "–" : d.lag_bytes < 2 ** 20 ? "under 1 MiB" : size(d.lag_bytes) + (d.node === s.local.node ? "" : " or more"));
  return [el("h3", "", "PostgreSQL"), table([
    { title: "Node", value: (d) => d.node },
    { title: "Server", value: (d) => pill(tones[d.state] ?? "warn", d.copied_percent === null ? d.state : `${d.state}, ${d.copied_percent}%`) },
    { title: "Timeline", labelled: true, value: (d) => String(d.timeline || "–") },
    { title: "Lag", labelled: true, value: lag },
    { title: "Synchronous", labelled: true, value: (d) => (d.state === "primary" ? "–" : yesNo(d.synchronous)) },
    { title: "Pending restart", labelled: true, value: (d) => d.pending_restart.join(", ") || el("span", "dim", "none") },
  ], rows)];
}

function steps(s) {
  const rows = s.members.flatMap((m) => (m.steps ?? []).map((step) => ({ node: m.node, ...step })));
  if (!rows.length) return [];
  const tones = { running: "good", stopped: "plain", failed: "bad" };
  return [el("h3", "", "Stack"), table([
    { title: "Node", value: (step) => step.node },
    { title: "Step", value: (step) => step.name },
    { title: "State", value: (step) => pill(tones[step.state] ?? "warn", step.state) },
    { title: "Note", className: "prose", value: (step) => step.reason || null },
  ], rows)];
}

// Countdowns show what the node last reported. They run on by themselves only
// once its next answer is late, so a healthy node never seems about to lapse.
function clocks(s) {
  const late = Math.max(0, performance.now() - heardAt - 1.5 * POLL_MS) / 1000;
  const clock = (title, tone, text, ...rest) => el("div", tone, el("span", "dim", title), el("b", "", text), ...rest);
  const countdown = (title, reported, absent, full) => {
    if (reported === null) return clock(title, "plain", absent);
    if (lost) return clock(title, "plain", "unknown");
    const left = Math.max(0, reported - late);
    const bar = el("div");
    bar.style.width = `${Math.min(100, (100 * left) / full)}%`;
    const tone = left === 0 ? "bad" : left < full / 2 ? "warn" : "good";
    return clock(title, tone, left ? `${left.toFixed(1)} s` : "lapsed", full ? el("div", "track", bar) : null);
  };
  const l = s.local, age = l.snapshot_age_seconds;
  return [el("h3", "", `Countdowns on this node (${l.node}) only`), el("div", "clocks",
    countdown("Deadline to serve", l.deadline_seconds, l.frozen ? "frozen" : "holds no term"),
    countdown("Deadman as active", l.active_deadman_seconds, "no check", s.deadman),
    countdown("Deadman as standby", l.standby_deadman_seconds, "no check", s.deadman),
    lost ? clock("etcd last answered", "plain", "unknown")
      : clock("etcd last answered", l.etcd_error || age === null ? "bad" : "plain", age === null ? "never" : `${duration(age + late)} ago`))];
}

const termTone = (t) => (t.state === "held" ? (t.served ? "good" : "warn") : t.served ? "calm" : "bad");

function lanes(s) {
  const terms = s.terms.filter((t) => t.began_at);
  if (!terms.length) return [];
  // The stamps come from the nodes' wall clocks, which may be ahead of the browser's.
  const start = Math.min(...terms.map((t) => Date.parse(t.began_at)));
  const end = Math.max(Date.now(), start + 1, ...terms.map((t) => Date.parse(t.ended_at ?? t.began_at)));
  const percent = (time) => (100 * (time - start)) / (end - start);
  const bar = (t) => {
    const node = el("div", termTone(t));
    node.title = `term ${t.number}`;
    node.style.left = `min(${percent(Date.parse(t.began_at))}%, 100% - 3px)`;
    node.style.right = `${100 - percent(t.ended_at ? Date.parse(t.ended_at) : end)}%`;
    return node;
  };
  const nodes = [...new Set(terms.map((t) => t.node))].sort();
  return [el("h3", "", "Terms"), el("div", "lanes",
    ...nodes.flatMap((node) => [el("span", "", node), el("div", "lane", ...terms.filter((t) => t.node === node).reverse().map(bar))]),
    el("div", "axis dim", el("span", "", moment(start)), el("span", "", "now")))];
}

function terms(s) {
  if (!s.terms.length) return [];
  const outcome = (t) => (t.state === "held" ? (t.served ? "running" : "taking over") : t.served ? t.state : "never served");
  const line = (label, text) => (text ? el("div", "", el("span", "dim", `${label} `), text) : null);
  return [table([
    { title: "Term", labelled: true, value: (t) => String(t.number) },
    { title: "Node", value: (t) => t.node },
    { title: "State", value: (t) => pill(termTone(t), outcome(t)) },
    { title: "Began", className: "tight", value: (t) => moment(t.began_at) },
    { title: "Lasted", className: "tight", value: (t) => (t.ended_at && t.began_at ? duration(Math.max(0, Date.parse(t.ended_at) - Date.parse(t.began_at)) / 1000) : null) },
    { title: "Why", className: "prose", value: (t) => el("div", "", line("Began:", t.began), line("Gap before it:", t.gap && duration(t.gap)), line("Ended:", t.ended)) },
  ], s.terms), ...(s.history_error ? [notice("warn", `Earlier terms could not be read: ${s.history_error}`)] : [])];
}

// Only what has changed is replaced, so that a command can be selected and copied.
function update(parent, children) {
  const same = parent.childNodes.length === children.length && children.every((child, i) => child.isEqualNode(parent.childNodes[i]));
  if (!same) parent.replaceChildren(...children);
}

class Card {
  constructor(open) {
    this.summary = el("summary");
    this.parts = new Map([notices, members, databases, steps, clocks, lanes, terms].map((draw) => [draw, el("div", `part-${draw.name}`)]));
    this.root = el("details", "", this.summary, ...this.parts.values());
    this.root.open = open;
    this.root.addEventListener("toggle", () => this.show(this.service));
  }

  show(service) {
    this.service = service;
    update(this.summary, summary(service));
    if (this.root.open) for (const [draw, part] of this.parts) update(part, draw(service));
  }

  tick() {
    if (this.root.open) update(this.parts.get(clocks), clocks(this.service));
  }
}

const chosen = () => new URLSearchParams(location.hash.slice(1)).get("service") ?? "";

function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(bytes || 1) / 10));
  return bytes ? `${+(bytes / 1024 ** power).toFixed(1)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}` : "0";
}

function drawPool(p, here, withEndpoints) {
  const share = (n, key, show) => n.capacity[key] ? `${show(n.used[key] ?? 0)} of ${show(n.capacity[key])}` : n.used[key] ? show(n.used[key]) : "–";
  const name = (s) => {
    if (!here.has(s.service)) return s.service;
    const link = el("a", "", s.service);
    link.href = `#${new URLSearchParams({ service: s.service })}`;
    return link;
  };
  const rank = (s) => (s.active ? (s.problem ? 1 : 2) : 0), served = p.services.filter((s) => s.active).length;
  return el("div", "",
    el("h2", "", `Pool ${p.prefix}${withEndpoints ? ` at ${p.endpoints.join(", ")}` : ""}`),
    pill(p.error ? "warn" : served < p.services.length ? "bad" : "good", `${served} of ${p.services.length} serving`),
    p.error ? notice("warn", `This is as etcd last answered: ${p.error}`) : null,
    el("h3", "", "Nodes"), table([
      { title: "Node", value: (n) => n.node },
      { title: "Holds", labelled: true, value: (n) => String(n.holds) },
      { title: "Runs", labelled: true, value: (n) => String(n.runs) },
      { title: "CPU", labelled: true, value: (n) => share(n, "milli_cpu", (milli) => String(milli / 1000)) },
      { title: "Memory", labelled: true, value: (n) => share(n, "memory", size) },
    ], p.nodes),
    el("h3", "", "Services"), table([
      { title: "Service", className: "tight", value: name },
      { title: "Active", value: (s) => pill(["bad", "warn", "good"][rank(s)], s.active || "nobody") },
      { title: "Term", labelled: true, value: (s) => String(s.term) },
      { title: "Spare nodes", labelled: true, value: (s) => String(s.failures_tolerated) },
      { title: "Problem", className: "prose", value: (s) => s.problem || null },
    ], p.services.toSorted((a, b) => rank(a) - rank(b))));
}

let drawnPools = "";

// A pool of one service would only repeat its card.
function showPools(view) {
  const text = JSON.stringify(view), many = view.here.length > 1 || view.pools.some((p) => p.services.length > 1);
  if (text === drawnPools) return;
  drawnPools = text;
  update(document.getElementById("pool"), many ? view.pools.map((p) => drawPool(p, new Set(view.here), view.pools.length > 1)) : []);
}

function show(services, view) {
  const names = new Set(services.map((s) => s.service));
  for (const name of cards.keys()) if (!names.has(name)) cards.delete(name);
  for (const s of services) {
    if (!cards.has(s.service)) cards.set(s.service, new Card(services.length <= 3 || !s.active || s.service === chosen()));
    cards.get(s.service).show(s);
  }
  const main = document.querySelector("main"), roots = services.map((s) => cards.get(s.service).root);
  if (roots.length !== main.children.length || roots.some((root, i) => root !== main.children[i])) main.replaceChildren(...roots);
  showPools(view);
  const down = [...services, ...view.pools.flatMap((p) => p.services)].some((s) => !s.active);
  document.title = `${down ? "⚠ " : ""}${view.here.length === 1 ? view.here[0] : `${view.here.length} services`} · baton`;
  update(document.getElementById("viewer"), view.node ? [el("span", "", `as seen by ${view.node}`)] : []);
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

addEventListener("hashchange", () => {
  const root = cards.get(chosen())?.root;
  if (root) root.open = true;
  (root ?? document.body).scrollIntoView();
});
setInterval(() => document.hidden || cards.forEach((card) => card.tick()), TICK_MS);
poll();
