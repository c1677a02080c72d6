package sim

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"baton/internal/core"
	"baton/internal/record"
)

// expectation is something that a scenario can state. check returns what is so instead, or "".
type expectation struct {
	name     string
	operands []operand
	check    func(w *world, args arguments) string
}

var expectations = []expectation{
	{"serving", onNodes, hostsWhere((*host).serves)},
	{"address", onNodes, hostsWhere(func(h *host) bool { return h.addresses != 0 })},
	{"running", onNodes, hostsWhere(func(h *host) bool { return h.service.active })},
	{"gate-shut", onNodes, hostsWhere((*host).shutsOut)},
	{"gate-open", onNodes, hostsWhere(func(h *host) bool { return h.gate.filters && !h.shutsOut() })},
	{"witnesses", onNodes, recorded(func(t *record.Term) []string { return witnessNames(t, false) })},
	{"in-sync", onNodes, recorded(func(t *record.Term) []string { return t.InSync })},
	{"unproven", onNodes, recorded(func(t *record.Term) []string { return suspectNames(t.Unproven) })},
	{"holder", onNodes, recorded(func(t *record.Term) []string { return onlyIf(t.IsHeld(), []string{t.Holder.Node}) })},
	{"released", onNode, outcome(record.Released)},
	{"ended", onNode, outcome(record.Ended)},
	{"ran", []operand{aNode, aHook}, func(w *world, args arguments) string {
		return onlyIf(w.runs(args.nodes[0], args.hook) == 0, "it has not run")
	}},
	{"never-ran", []operand{aNode, aHook}, func(w *world, args arguments) string {
		return onlyIf(w.runs(args.nodes[0], args.hook) > 0, "it has run")
	}},
	{"ran-times", []operand{aNode, aHook, aCount}, func(w *world, args arguments) string {
		runs := w.runs(args.nodes[0], args.hook)
		return onlyIf(runs != args.count, fmt.Sprintf("the count is %d", runs))
	}},
	{"frozen", onNodes, hostsWhere(func(h *host) bool { return h.frozenMark != 0 })},
	{"has-data", onNodes, hostsWhere(func(h *host) bool { return h.data.Seq != 0 && h.data == h.w.etcd.records.Data })},
	{"state", []operand{aState}, func(w *world, args arguments) string {
		state := w.etcd.records.State()
		return onlyIf(state != args.state, "it is "+string(state))
	}},
	{"term", []operand{aCount}, func(w *world, args arguments) string {
		number := cmp.Or(w.etcd.records.Term, new(record.Term)).Number
		return onlyIf(number != uint64(args.count), fmt.Sprintf("it is %d", number))
	}},
	{"refused", nil, func(w *world, _ arguments) string { return onlyIf(w.operator.refusal == nil, "it was not") }},
	{"no-hooks-since", []operand{aTime}, func(w *world, args arguments) string {
		for _, h := range w.audit.hooks {
			if h.at >= args.span {
				return fmt.Sprintf("%s ran %s at %.3fs", h.host.name, h.hook, h.at.Seconds())
			}
		}
		return ""
	}},
	{"quiet-since", []operand{aTime}, func(w *world, args arguments) string {
		at := w.audit.stirredAt
		return onlyIf(at >= args.span, fmt.Sprintf("there was a hook, a change of role or a write at %.3fs", at.Seconds()))
	}},
}

func (w *world) runs(node string, hook core.Hook) (count int) {
	for _, h := range w.audit.hooks {
		count += onlyIf(h.host.name == node && h.hook == hook, 1)
	}
	return count
}

func differs(have, want []string) string {
	have, want = slices.Sorted(slices.Values(have)), slices.Sorted(slices.Values(want))
	return onlyIf(!slices.Equal(have, want), "it is "+cmp.Or(strings.Join(have, " "), "nobody"))
}

func hostsWhere(is func(*host) bool) func(*world, arguments) string {
	return func(w *world, args arguments) string {
		var have []string
		for _, h := range w.hosts {
			if is(h) {
				have = append(have, h.name)
			}
		}
		return differs(have, args.nodes)
	}
}

func recorded(list func(*record.Term) []string) func(*world, arguments) string {
	return func(w *world, args arguments) string {
		return differs(list(cmp.Or(w.etcd.records.Term, new(record.Term))), args.nodes)
	}
}

func outcome(want record.TermState) func(*world, arguments) string {
	return func(w *world, args arguments) string {
		switch have := w.host(args.nodes[0]).conduct.outcome; have {
		case want:
			return ""
		case "":
			return "no term of its has finished"
		default:
			return "its last term was " + string(have)
		}
	}
}

// Run plays the scenario. The seed decides only what the file leaves open:
// latencies, clock drift, how long hooks take, and who wins a tie.
func (s *Scenario) Run(seed uint64) Result {
	w := newWorld(seed, true)
	for i, node := range s.nodes {
		w.addHost(node)
		// In the order named, so that the first to be fit is the first to serve.
		w.after(time.Duration(i)*10*ms, w.hosts[i].ensureRunning)
	}
	var unmet []error
	for _, l := range s.lines {
		if w.runUntil(l.at); w.broken != nil {
			break
		}
		if l.fault != nil {
			w.stepOf(l).take()
		} else if instead := l.expect.check(w, l.args); instead == "" {
			w.log("ok", l.text)
		} else {
			w.log("!!", l.text, ", but ", instead)
			unmet = append(unmet, fmt.Errorf("%s:%d: at %v %s, but %s", s.file, l.number, l.at, l.text, instead))
		}
	}
	w.runUntil(s.end)
	r := w.result()
	r.Unmet = unmet
	return r
}

func (w *world) stepOf(l line) step {
	t := target{w: w, arguments: l.args}
	if nodes := l.args.nodes; len(nodes) > 0 {
		t.host, t.peer = w.host(nodes[0]), w.host(nodes[len(nodes)-1])
	}
	return step{fault: l.fault, target: t, lasts: l.lasts}
}
