// A service, in the order of an operator's questions: is it serving, and where; what can fail now; what is wrong, and what to do.
import { actionsOf } from "./actions.js";
import { button, command, counted, dim, el, moment, notice, pill, prose, size, table, words, yesNo } from "./dom.js";

const restsOnPurpose = (s) => s.state === "stopped" || s.state === "disabled";

function verdict(s) {
  const l = s.local, down = s.down.find((d) => d.node === s.active); // a frozen term outlives its holder
  if (down) return down.why === "exited" ? ["warn", `${s.active} keeps the role, with no baton`] : ["bad", `${s.active} has the role, but is down`];
  if (s.active) return [s.flapping || s.paused || s.frozen ? "warn" : "good", `${s.active} is active`];
  if (l.last_heard?.lost || l.etcd_error || l.snapshot_age_seconds === null) return ["bad", "cannot tell who serves"];
  return restsOnPurpose(s) ? ["plain", `${s.state} on purpose`] : ["bad", "nobody is serving"];
}

export function headline(s) {
  const [tone, text] = verdict(s), addresses = s.addresses.map((address) => el("code", "address", address));
  const flags = [s.paused ? "paused" : s.frozen && "frozen", s.state !== "started" && (s.active || !restsOnPurpose(s)) && s.state,
    s.flapping && "flapping", s.moving_to && `moving to ${s.moving_to}`, s.active && !s.failures_tolerated && "no failure to spare",
    s.down.length && `${counted(s.down.length, "node")} down`, s.warnings.length && counted(s.warnings.length, "warning")];
  return [el("div", `headline ${tone}`,
    el("h2", "", s.service), el("b", "verdict", text),
    el("span", "addresses", addresses.length && dim(s.active ? "on" : "floating address"), ...addresses),
    el("span", "flags", ...flags.filter(Boolean).map((flag) => pill("warn", flag))))];
}

const buttons = (s, node) => s.steering === "on" &&
  el("div", "buttons", ...actionsOf(s).filter((a) => a.node === node).map((a) => button(a.key, a.label, `${a.label}: ${node ?? s.service}`)));

const section = (title, ...children) => [el("h3", "", title), el("div", "", ...children)];

export const reason = (s) => (s.summary ? [el("p", "", ...prose(s.summary))] : []);

export function etcdLine(etcd) {
  const member = (m) => pill(m.healthy ? "good" : "bad", m.healthy ? m.name : `${m.name}: ${m.answering ? "not serving" : "no answer"}`);
  return etcd && el("p", "etcd", el("span", "", etcd.summary), ...etcd.members.map(member));
}

export const margin = (s) => section("What can fail now",
  s.active ? el("p", `lead ${s.failures_tolerated ? "" : "toned warn"}`, s.margin) : el("p", "dim", "Nothing is known to serve, so there is no failover to count on."),
  etcdLine(s.etcd));

export function problems(s) {
  const said = new Set(), fresh = (text) => text && !said.has(text) && said.add(text);
  // While a node serves, the warnings tell of these.
  const told = s.problems.filter((p) => !s.active || !["not_proven_stopped", "demotion_failed"].includes(p.kind));
  // The server's sentence has the time in the node's zone, and the page has all others in the reader's.
  const text = (p) => (p.kind === "down" && s.down.some((d) => d.node === p.node) ? `${p.node} is down ${downNote(s.down.find((d) => d.node === p.node))}.` : p.text);
  const items = told.map((p) => el("div", `notice ${s.active || restsOnPurpose(s) ? "warn" : "bad"}`,
    fresh(text(p)) && el("p", "lead", ...prose(text(p))),
    fresh(p.advice) && el("p", "", ...prose(p.advice)),
    fresh(p.command) && command(s, p.command.split(" ")))).filter((item) => item.hasChildNodes());
  items.push(...s.warnings.map((warning) => notice("warn", warning)));
  return section("What is wrong, and what to do", ...(items.length ? items : [el("p", "dim", s.active ? "Nothing is wrong." : "There is nothing to do but wait.")]));
}

function downNote(d) {
  const why = { exited: "its baton exited", silent: "it is off, or cut off from etcd" }[d.why] ?? "no baton there is in touch with etcd";
  return `${d.since ? `since ${moment(d.since)}${d.or_earlier ? " or earlier" : ""} ` : ""}(${why})`;
}

function health(m) {
  if (m.role === "witness" || m.role === "down") return null;
  const toned = (tone, text) => el("span", `toned ${tone}`, text);
  if (m.health_active !== "fit") return toned(m.health_active === "starting" ? "warn" : "bad", words(m.health_active));
  if (m.role === "standby" && m.health_standby !== "fit") return toned("warn", `${words(m.health_standby)} as standby`);
  return m.failed_check ? toned("warn", "fit, with failed checks") : toned("good", "fit");
}

export function nodes(s) {
  const tones = { active: "good", standby: "calm", taking_over: "warn", demoting: "warn", down: "bad" };
  const down = s.down.map((d) => ({ node: d.node, role: "down", note: downNote(d) }));
  const rows = [...s.members, ...down].sort((a, b) => a.node.localeCompare(b.node));
  const fencing = ({ fencing: f }) => f?.text && el("span", f.method === "wait" ? "toned warn" : "", f.text);
  return [el("div", "heading", el("h3", "", "Nodes"), buttons(s)), table([
    { title: "Node", className: "name", value: (m) => m.node },
    { title: "Role", value: (m) => pill(tones[m.role] ?? "plain", words(m.role)) },
    { title: "Health", value: health },
    { title: "In sync", labelled: true, value: (m) => m.role !== "down" && m.role !== "witness" && yesNo(m.in_sync) },
    { title: "Witness", labelled: true, value: (m) => m.role !== "down" && yesNo(m.witness) },
    { title: "Fencing, if it fails", className: "prose", labelled: true, value: fencing },
    { title: "Note", className: "prose", value: (m) => m.note },
    { title: "Actions", className: "actions", value: (m) => m.role !== "witness" && buttons(s, m.node) },
  ], rows)];
}

export function databases(s) {
  const rows = s.members.filter((m) => m.postgresql).map((m) => ({ node: m.node, ...m.postgresql }));
  if (!rows.length) return [];
  const tones = { primary: "good", streaming: "calm", down: "bad" };
  const lag = (d) => d.lag_bytes !== null && (d.lag_bytes < 2 ** 20 ? "under 1 MiB" : size(d.lag_bytes) + (d.node === s.local.node ? "" : " or more"));
  return section("PostgreSQL", table([
    { title: "Node", className: "name", value: (d) => d.node },
    { title: "Server", value: (d) => pill(tones[d.state] ?? "warn", d.copied_percent === null ? d.state : `${d.state}, ${d.copied_percent}%`) },
    { title: "Timeline", labelled: true, value: (d) => d.timeline && String(d.timeline) },
    { title: "Lag", labelled: true, value: lag },
    { title: "Commits wait for it", labelled: true, value: (d) => d.state !== "primary" && yesNo(d.synchronous) },
    { title: "Needs a restart for", className: "prose", labelled: true, value: (d) => d.pending_restart.join(", ") },
  ], rows));
}

// A row for each node, with its steps in the order in which they start.
export function steps(s) {
  // The PostgreSQL driver's step is "stopped" on a standby whose server streams. Its own table says more.
  const worthShowing = (m) => (m.steps ?? []).filter((each) => !m.postgresql || each.name !== "postgresql" || each.reason);
  const rows = s.members.map((m) => ({ node: m.node, steps: worthShowing(m) })).filter((m) => m.steps.length);
  if (!rows.length) return [];
  const tones = { running: "good", stopped: "plain", failed: "bad" };
  const step = (each) => el("span", "step", el("span", "", each.name), pill(tones[each.state] ?? "warn", each.state));
  return section("Stack", table([
    { title: "Node", className: "name", value: (m) => m.node },
    { title: "Steps, in the order in which they start", value: (m) => el("div", "steps", ...m.steps.map(step)) },
    { title: "Note", className: "prose", value: (m) => m.steps.filter((each) => each.reason).map((each) => `${each.name}: ${each.reason}`).join("; ") },
  ], rows));
}

export function commands(s) {
  if (s.steering === "on") return [];
  const secure = el("a", "", "open this page with https");
  secure.href = location.href.replace(/^http:/, "https:");
  const how = s.steering === "needs_tls" ? ["For buttons, ", secure, "."] : ["For buttons, set ", el("code", "", "http.token_file"), "."];
  return section("Commands", el("p", "dim", `Type these on ${s.local.node}. `, ...how),
    el("div", "commands", ...actionsOf(s).flatMap((a) => [el("span", "", a.title, a.vouch && el("div", "toned bad", "Only if you have made sure")), command(s, ["baton", ...a.args])])));
}
