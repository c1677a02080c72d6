package keepalived

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"time"

	"baton/hooks"
	"baton/internal/cli/setup/keepalived/conf"
	"baton/internal/config"
)

// check is a tracker as baton runs it.
type check struct {
	conf.Place
	form   config.Check
	timing timing // zero for a process, whose end is an event
	// soft says that it only shifted the priority, so that a failure everywhere stopped nothing.
	soft bool
}

type timing struct {
	interval, deadman time.Duration
	rise              int
}

// polled is for what keepalived learns from the kernel, and a command has to ask for. It takes the scripts' interval.
func polled(delay time.Duration) timing {
	return timing{deadman: max(2*time.Second, time.Second+delay)}
}

// faultWeight is the shift that keepalived takes for a fault.
const faultWeight = -254

// track turns an entry into a check. owner is its instance, or nil in a group's own list.
func (t *translator) track(s Service, e tracked, owner *instance) (check, bool) {
	k := t.trackers[e.trackerKey]
	switch {
	case e.kind == trackInterface:
		k = &tracker{}
	case k == nil:
		t.note(Lost, e.Place, "%s: nothing of this name is defined, so keepalived ignores it too", e.kind)
		return check{}, false
	case k.order >= e.known:
		t.note(Changed, e.Place, "%s: it is defined further down. keepalived ignores it for that, and baton does not", e.kind)
	}
	k.used = true
	w := *cmp.Or(e.weight, &k.weight)
	w.reverse = e.direction == "reverse" || e.direction == "" && k.weight.reverse
	if e.kind == trackFile && w.reverse && w.value != 0 {
		w.value, w.reverse = -w.value, false
	}
	grouped := owner != nil && owner.group != nil && !owner.group.keepWeights
	switch {
	case w.value == 0:
	case s.Priority == ownerPriority:
		t.note(Lost, e.Place, "%s: no weight shifts a priority of %d, so keepalived ignores it too", e.kind, ownerPriority)
		return check{}, false
	case grouped:
		t.note(Changed, w.at, "weight %d: in a sync group it counts as 0, so a host that fails this check cannot be active. keepalived may have ignored the check", w.value)
		w.value = 0
	case e.kind == trackFile && w.value > 0:
		t.note(Lost, e.Place, "%s: the file's number is added to the priority, and baton's priorities are fixed. health.position ranks hosts of equal priority by a number", e.kind)
		return check{}, false
	}
	c, ok := t.checkOf(s, e, k, w)
	c.soft = w.value != 0 && (e.kind != trackFile || w.value > faultWeight)
	if ok && c.soft {
		t.note(Changed, w.at, "weight %d: baton shifts no priority, so this is a health check. A host that fails it hands over to one that passes, "+
			"whatever their priorities, and cannot become active", w.value)
	}
	return c, ok
}

func (t *translator) checkOf(s Service, e tracked, k *tracker, w weight) (c check, ok bool) {
	c = check{Place: e.Place, timing: polled(0)}
	switch {
	case e.kind == trackInterface && !w.reverse && s.hasAddressOn(e.name):
		t.note(Unneeded, e.Place, "track_interface: baton watches the interfaces that carry floating addresses, and a host without them cannot be active")
		return c, false
	case e.kind == trackInterface:
		c.form = linkCheck(e.name)
	case k.script.argv != nil:
		if c, ok = t.scriptCheck(s, k, w.reverse); !ok {
			return c, false
		}
	case k.process != nil:
		c.form, c.timing = processCheck(k, w.reverse)
	case k.file != "":
		healthy := "-eq"
		if w.value != 0 {
			healthy = "-le"
		}
		c.form = shellCheck(`read -r n _ 2>/dev/null <"$1"; [ "${n:-0}" `+healthy+` 0 ]`, k.file)
	default:
		t.note(Lost, k.block.Place, "%s%s: it names nothing to run or watch", k.block.Words[0], extent(k.block))
		return c, false
	}
	if command := &c.form.Command; w.reverse {
		command.Argv = shellCheck(`! (exec "$@")`, command.Argv...).Command.Argv
	}
	return c, true
}

// shellCheck runs fixed text, and hands it the user's words as arguments.
func shellCheck(text string, arguments ...string) config.Check {
	return config.Check{Command: hooks.Command{Argv: slices.Concat([]string{"/bin/sh", "-c", text, "sh"}, arguments)}}
}

func linkCheck(device string) config.Check {
	return shellCheck(`ip link show dev "$1" | grep -q LOWER_UP`, device)
}

func (t *translator) scriptCheck(s Service, k *tracker, reverse bool) (check, bool) {
	interval := max(cmp.Or(k.interval, time.Second), 10*time.Millisecond)
	timeout := max(cmp.Or(k.timeout, interval), time.Millisecond)
	// The verdict must outlast fall-1 failures and the run after them, which may take a whole interval.
	deadman := min(max(time.Duration(k.fall)*interval+interval/2, 2*interval), config.MaxDuration)
	if timeout > deadman {
		t.note(Changed, k.timeoutAt, "timeout: a node is unfit after %s without a pass, even while the script still runs. Raise health.deadman if it is that slow", deadman)
	}
	c := check{Place: k.block.Place, timing: timing{interval: interval, deadman: deadman, rise: max(k.rise, 1)}}
	c.form.Command = hooks.Command{Argv: k.script.argv, Timeout: timeout, User: t.userOf(k.script)}
	switch target, isPort := tcpTarget(k.script.text); {
	case isPort && s.floats(target):
		t.note(Lost, k.script.Place, "script: it connects to the floating address, so no standby could pass it while nobody serves. Check the host's own address")
		return c, false
	case isPort && !reverse:
		c.form = config.Check{TCP: target}
	case isPort, slices.Contains([]string{"[[", "if", "!", "exit"}, k.script.argv[0]):
		t.note(Changed, k.script.Place, "script: it names no program, so it is given to bash, as keepalived 1 gave it to a shell. keepalived 2 may have ignored it")
		c.form.Command.Argv = []string{"bash", "-c", k.script.text}
	default:
		t.noteDoubts("script", k.script)
	}
	return c, true
}

// tcpTarget recognises </dev/tcp/HOST/PORT, the check in keepalived's own samples, which needs /bin/sh to be bash.
func tcpTarget(text string) (string, bool) {
	rest, redirects := strings.CutPrefix(text, "<")
	rest, ok := strings.CutPrefix(strings.TrimSpace(rest), "/dev/tcp/")
	host, port, _ := strings.Cut(rest, "/")
	plain := strings.Trim(host, letters+"0123456789.:-") == "" && port != "" && strings.Trim(port, "0123456789") == ""
	return net.JoinHostPort(host, port), redirects && ok && plain
}

func (s Service) floats(target string) bool {
	parsed, err := netip.ParseAddrPort(target)
	return err == nil && s.has(parsed.Addr())
}

// processCheck uses baton's own check where that means the same, and pgrep for counts, arguments and delays.
func processCheck(k *tracker, reverse bool) (config.Check, timing) {
	byName := len(k.process) == 1 && !k.fullCommand && k.paramMatch == nil && !strings.Contains(k.process[0], "/")
	least := k.quorum
	if least < 0 {
		least = 1
		if k.quorumMax == 0 {
			least = 0
		}
	}
	if byName && least == 1 && k.quorumMax < 0 && k.terminateDelay == 0 && !reverse {
		return config.Check{Process: k.process[0]}, timing{}
	}
	pattern := regexp.QuoteMeta(strings.Join(k.process, " "))
	var arguments []string
	switch match := *cmp.Or(k.paramMatch, new("")); {
	case byName:
		arguments = []string{"-x", "--", regexp.QuoteMeta(fmt.Sprintf("%.15s", k.process[0]))} // the kernel keeps no more of a name
	case match == "initial":
		arguments = []string{"-f", "^" + pattern}
	case match == "partial", len(k.process) == 1 && k.paramMatch == nil:
		arguments = []string{"-f", "^" + pattern + "( |$)"}
	default:
		arguments = []string{"-f", "^" + pattern + "$"}
	}
	test := fmt.Sprintf(`n=$(pgrep -c "$@"); [ "$n" -ge %d ]`, least)
	if k.quorumMax >= 0 {
		test += fmt.Sprintf(` && [ "$n" -le %d ]`, k.quorumMax)
	}
	return shellCheck(test, arguments...), polled(k.terminateDelay)
}

// shareTiming gives a service's checks the one timing that baton has for all. None then fails sooner than it did.
func (t *translator) shareTiming(checks []check) (shared timing) {
	for _, c := range checks {
		if c.timing.interval > 0 {
			shared.interval = min(cmp.Or(shared.interval, c.timing.interval), c.timing.interval)
		}
		shared.deadman, shared.rise = max(shared.deadman, c.timing.deadman), max(shared.rise, c.timing.rise)
	}
	if shared.deadman == 0 {
		return timing{}
	}
	shared.interval, shared.rise = cmp.Or(shared.interval, time.Second), max(shared.rise, 1)
	for _, c := range checks {
		switch {
		case c.timing == timing{}, c.timing == shared:
		case c.timing.interval == 0:
			t.note(Changed, c.Place, "a command asks about this every %s, so a failure takes up to %s to count", shared.interval, shared.deadman)
		default:
			t.note(Changed, c.Place, "a service's checks share one timing: every %s, unfit after %s without a pass, with a rise of %d", shared.interval, shared.deadman, shared.rise)
		}
	}
	return shared
}
