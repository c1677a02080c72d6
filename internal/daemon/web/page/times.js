// The countdowns and the past terms of a service.
import { duration, el, moment, notice, pill, table } from "./dom.js";

// Countdowns show what the node last reported. They run on by themselves only
// by the seconds that its next answer is late, so a healthy node never seems about to lapse.
export function clocks(s, { late, lost }) {
  const clock = (title, tone, text, ...rest) => el("div", tone, el("span", "dim", title), el("b", "", text), ...rest);
  const countdown = (title, reported, absent, full) => {
    if (reported === null) return clock(title, "plain", absent);
    if (lost) return clock(title, "plain", "unknown");
    const left = Math.max(0, reported - late);
    const bar = el("div");
    bar.style.width = `${Math.min(100, (100 * left) / full)}%`;
    const tone = left === 0 ? "bad" : left < full / 2 ? "warn" : "good";
    return clock(title, tone, left ? `${left.toFixed(1)} s` : "ran out", full ? el("div", "track", bar) : null);
  };
  const l = s.local, age = l.snapshot_age_seconds;
  return [el("h3", "", "Countdowns"), el("p", "dim", `These are ${l.node}'s own. Each starts again with an answered heartbeat, or a check that passes.`), el("div", "clocks",
    countdown("If cut off, serves for", l.deadline_seconds, l.frozen ? "no limit, while frozen" : "not active"),
    countdown("Fit to be active for", l.active_deadman_seconds, "no check", s.deadman),
    countdown("Fit as a standby for", l.standby_deadman_seconds, "no check", s.deadman),
    lost ? clock("etcd last answered", "plain", "unknown")
      : clock("etcd last answered", l.etcd_error || age === null ? "bad" : "plain", age === null ? "never" : `${duration(age + late)} ago`))];
}

const termTone = (t) => (t.state === "held" ? (t.served ? "good" : "warn") : t.served ? "calm" : "bad");

export function lanes(s) {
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
  return [el("h3", "", "Terms"), el("p", "dim", "A term is one node's turn as the active one."), el("div", "lanes",
    ...nodes.flatMap((node) => [el("span", "", node), el("div", "lane", ...terms.filter((t) => t.node === node).reverse().map(bar))]),
    el("div", "axis dim", el("span", "", moment(start)), el("span", "", "now")))];
}

export function terms(s) {
  if (!s.terms.length) return [];
  const outcome = (t) => (t.state === "held" ? (t.served ? "running" : "taking over") : t.served ? (t.state === "released" ? "stopped cleanly" : "was ended") : "never served");
  // A term's beginning quotes the end of the one before, so it is told only if that is not in the table.
  const line = (label, text) => (text ? el("div", "", el("span", "dim", `${label} `), text) : null);
  return [table([
    { title: "Term", className: "tight", labelled: true, value: (t) => String(t.number) },
    { title: "Node", className: "name", value: (t) => t.node },
    { title: "State", value: (t) => pill(termTone(t), outcome(t)) },
    { title: "Began", className: "tight", value: (t) => moment(t.began_at) },
    { title: "Lasted", className: "tight", labelled: true, value: (t) => (t.ended_at && t.began_at ? duration(Math.max(0, Date.parse(t.ended_at) - Date.parse(t.began_at)) / 1000) : null) },
    { title: "Why", className: "prose", value: (t) => el("div", "", line("Began:", !s.terms.some((u) => u.number === t.number - 1) && t.began), line("Nobody served for:", t.gap && duration(t.gap)), line("Ended:", t.ended)) },
  ], s.terms), ...(s.history_error ? [notice("warn", `Earlier terms could not be read: ${s.history_error}`)] : [])];
}
