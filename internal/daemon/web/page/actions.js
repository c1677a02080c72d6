// What an operator can do to a service now, and what would come of it. This only
// decides what is offered: the server has the rules, and may still refuse.
//
// An action has the `route` and `body` of its request, and the `args` of the same as a command.
// Its `key` stays the same for an action and its opposite, so that their button keeps the focus.

const outage = "Clients are cut off meanwhile, and must connect again.";

function pausing(s) {
  if (s.paused) {
    return {
      key: "pause", label: "Resume failover", title: `Resume ${s.service}`, route: "resume", body: {}, args: ["resume"],
      effect: "baton acts on health checks and runs hooks again. If the active node is unfit by now, the role moves at once.",
    };
  }
  return {
    key: "pause", label: "Pause failover", title: `Pause ${s.service}`, route: "pause", body: {}, args: ["pause"],
    effect: `${s.active ? `${s.active} keeps serving.` : "Nobody takes over."} No hook runs and nothing fails over until you resume, even if a host dies.`,
  };
}

function state(s) {
  const set = (to, label, title, effect, grave) => ({ key: "state", label, title, effect, grave, route: "state", body: { state: to }, args: ["set", to] });
  const later = s.paused ? " The group is paused, so this takes effect when you resume." : "";
  if (s.state === "error") {
    return set("disabled", "Clear the error", `Clear the error of ${s.service}`, "The service is set to disabled. Nobody serves until you start it, so mend the cause first.");
  }
  if (s.state === "started") {
    const stops = s.active ? `${s.active} stops serving, and no node takes over.` : "No node takes over.";
    return set("stopped", "Stop the service", `Stop ${s.service}`, `${stops} The service is down until you start it again.${later}`, true);
  }
  const starts = s.state === "ignored" ? "baton manages the service again" : "One node becomes active";
  return set("started", "Start the service", `Start ${s.service}`, `${starts}, and the role moves if it fails.${later}`);
}

function move(s, m) {
  if (m.node === s.active || m.obstacle || !s.active || s.paused || s.frozen || s.moving_to || s.state !== "started") return null;
  const address = s.addresses.length ? `, with ${s.addresses.join(", ")}` : "";
  return {
    key: `move ${m.node}`, node: m.node, label: "Move here", title: `Move ${s.service} to ${m.node}`,
    route: "switchover", body: { to: m.node }, args: ["switchover", "--to", m.node],
    effect: `${s.active} stops serving, and then ${m.node} takes over${address}. ${outage} If ${m.node} fails to start, the role goes back.`,
  };
}

function maintenance(s, node) {
  const on = !s.maintenance.includes(node);
  let effect = `${node} can take the role again.`;
  if (!on && s.home === node) effect = `${node} had the role before, and takes it back once it is fit and in sync. ${outage}`;
  if (on) effect = `${node} takes no role until its maintenance ends, even if every other node fails.`;
  if (on && node === s.active) effect = `${node} hands the role to another node. ${outage} It gets the role back when its maintenance ends.`;
  return {
    key: `maintenance ${node}`, node, effect, label: on ? "Maintenance" : "End maintenance",
    title: on ? `Put ${node} in maintenance` : `End the maintenance of ${node}`,
    route: "maintenance", body: { node, on }, args: ["maintenance", node, on ? "on" : "off"],
  };
}

function fence(s, node) {
  const holdsWhileDown = s.terms[0]?.state === "held" && s.terms[0].node === node && s.down.some((d) => d.node === node);
  if (!holdsWhileDown && !s.unproven.includes(node) && !s.presumed.includes(node)) return null;
  return {
    key: `fence ${node}`, node, grave: true, label: "Confirm it is off", title: `Confirm that ${node} is off`,
    route: "fence", body: { node, confirm: true }, args: ["fence", node, "--confirm"],
    effect: `This powers nothing off. baton takes your word, and lets another node serve. If ${node} still runs the service, two nodes may be active at once, and data may be lost.`,
    vouch: `I have made sure that ${node} is off, or that the service has stopped there`,
  };
}

export function actionsOf(s) {
  const nodes = [...s.members.filter((m) => m.role !== "witness"), ...s.down].map((n) => n.node).sort();
  return [...s.members.map((m) => move(s, m)), ...nodes.map((node) => fence(s, node)), ...nodes.map((node) => maintenance(s, node)), pausing(s), state(s)].filter(Boolean);
}
