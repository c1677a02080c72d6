// All the services under one prefix of one etcd.
import { el, notice, pill, prose, size, table } from "./dom.js";
import { etcdLine } from "./service.js";

export const isOut = (s) => !s.active && s.state !== "stopped" && s.state !== "disabled";

export function drawPool(p, here, withEndpoints) {
  const share = (n, key, show) => (n.capacity[key] ? `${show(n.used[key] ?? 0)} of ${show(n.capacity[key])}` : n.used[key] && show(n.used[key]));
  const name = (s) => {
    if (!here.has(s.service)) return s.service;
    const link = el("a", "", s.service);
    link.href = `#${new URLSearchParams({ service: s.service })}`;
    link.dataset.key = s.service;
    return link;
  };
  const rank = (s) => (isOut(s) ? 0 : !s.active ? 2 : s.problem ? 1 : 3), served = p.services.filter((s) => s.active).length;
  const tone = p.error ? "warn" : p.services.some(isOut) ? "bad" : "good";
  return el("section", "card",
    el("div", `headline ${tone}`, el("h2", "", `Pool ${p.prefix}${withEndpoints ? ` at ${p.endpoints.join(", ")}` : ""}`),
      el("b", "verdict", `${served} of ${p.services.length} serving`)),
    p.error && notice("warn", `This is as etcd last answered: ${p.error}`),
    etcdLine(p.etcd),
    el("h3", "", "Services"), table([
      { title: "Service", className: "name", value: name },
      { title: "Active", className: "name", value: (s) => pill(["bad", "warn", "plain", "good"][rank(s)], s.active || (isOut(s) ? "nobody" : s.state)) },
      { title: "Address", value: (s) => s.addresses.length && el("span", "addresses", ...s.addresses.map((address) => el("code", "address", address))) },
      { title: "Failures to spare", labelled: true, value: (s) => String(s.failures_tolerated) },
      { title: "Problem", className: "prose", value: (s) => s.problem && el("span", "", ...prose(s.problem)) },
    ], p.services.toSorted((a, b) => rank(a) - rank(b))),
    el("h3", "", "Nodes"), table([
      { title: "Node", className: "name", value: (n) => n.node },
      { title: "Active for", labelled: true, value: (n) => `${n.holds} of its ${n.runs}` },
      { title: "CPU", labelled: true, value: (n) => share(n, "milli_cpu", (milli) => String(milli / 1000)) },
      { title: "Memory", labelled: true, value: (n) => share(n, "memory", size) },
    ], p.nodes));
}
