package keepalived

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"
	"time"

	"baton/internal/cli/setup/keepalived/conf"
)

const (
	defaultPriority = 100
	// ownerPriority is that of the host that owns the address. It always preempts, and no weight shifts it.
	ownerPriority = 255
)

// common is what instances and sync groups both have.
type common struct {
	conf.Place
	name     string
	isGroup  bool
	tracked  []tracked
	notifies map[string]script // by keyword
}

type instance struct {
	common
	group        *group
	master       bool
	device       string
	deviceAt     conf.Place // zero if the interface is not tracked
	virtual      []string   // the interfaces that keepalived makes on top of it
	source       netip.Addr
	priority     int
	advert       time.Duration
	adverts      int
	noPreemptAt  conf.Place
	preemptDelay time.Duration
	delayAt      conf.Place
	addresses    []placedAddress
}

type group struct {
	common
	listed      []*conf.Statement
	members     []*instance
	keepWeights bool
}

func (t *translator) readTop(statements []*conf.Statement) {
	for _, s := range statements {
		switch s.Words[0] {
		case "global_defs":
			t.readGlobals(s)
		case "vrrp_instance":
			t.readInstance(s)
		case "vrrp_sync_group":
			t.readGroup(s)
		case "vrrp_script", "vrrp_track_process", "vrrp_track_file", "track_file":
			t.readTracker(s)
		default:
			t.leaveOut(s, topKeywords)
		}
	}
}

func (t *translator) readGlobals(block *conf.Statement) {
	for _, s := range t.statements(block, globalKeywords) {
		switch s.Words[0] {
		case "script_user":
			t.user = t.account(s, t.values(s, 2))
		case "default_interface":
			t.device = t.interfaceName(s, s.Words[0], t.value(s))
		case "vrrp_down_timer_adverts":
			t.adverts = t.number(s, 1, 100)
		default:
			t.leaveOut(s, globalKeywords)
		}
	}
}

func (t *translator) readInstance(block *conf.Statement) {
	in := &instance{common: common{Place: block.Place, name: t.name(block)}}
	switch {
	case len(t.instances) == MaxInstances:
		t.fail(block.Place, "the file has more instances than the limit of %d", MaxInstances)
		return
	case t.instance(in.name) != nil:
		t.noteRepeated(block)
		return
	}
	t.instances = append(t.instances, in)
	trackDevice := true
	for _, s := range t.statements(block, instanceKeywords) {
		switch s.Words[0] {
		case "state":
			in.master = t.readState(s)
		case "interface":
			in.device, in.deviceAt = t.interfaceName(s, "interface", t.value(s)), s.Place
		case "dont_track_primary":
			trackDevice = false
			t.note(Changed, s.Place, "dont_track_primary: baton always watches the interfaces that carry floating addresses")
		case "priority":
			in.priority = t.number(s, 1, ownerPriority)
		case "advert_int":
			in.advert = t.seconds(s)
		case "down_timer_adverts":
			in.adverts = t.number(s, 1, 100)
		case "nopreempt":
			t.values(s, 0)
			in.noPreemptAt = s.Place
		case "preempt":
			t.values(s, 0)
			in.noPreemptAt = conf.Place{}
		case "preempt_delay":
			in.preemptDelay, in.delayAt = t.seconds(s), s.Place
		case "virtual_ipaddress", "virtual_ipaddress_excluded":
			for _, entry := range t.entries(s) {
				in.addresses = append(in.addresses, t.readAddresses(entry)...)
			}
		case "unicast_src_ip", "mcast_src_ip":
			if prefix, ok := parsePrefix(s.Words[len(s.Words)-1]); ok {
				in.source = prefix.Addr()
			}
			t.leaveOut(s, instanceKeywords)
		case "use_vmac", "use_ipvlan":
			in.virtual = append([]string{"vrrp.*", "vrrp6.*"}, s.Words[1:]...)
			t.leaveOut(s, instanceKeywords)
		default:
			t.readCommon(&in.common, s, instanceKeywords)
		}
	}
	if !trackDevice {
		in.deviceAt = conf.Place{}
	}
	if in.master {
		in.priority = cmp.Or(in.priority, ownerPriority)
	}
	in.priority = cmp.Or(in.priority, defaultPriority)
}

func (t *translator) readState(s *conf.Statement) (master bool) {
	switch state := t.value(s); {
	case state == "MASTER":
		return true
	case state == "" || isPlaceholder(state) || strings.Contains(state, "_"):
		t.badValue(s, "state", "MASTER or BACKUP")
	case state != "BACKUP":
		t.note(Changed, s.Place, "state: it is neither MASTER nor BACKUP, in capitals, so it counts as BACKUP, as in keepalived")
	}
	return false
}

func (t *translator) instance(name string) *instance {
	if i := slices.IndexFunc(t.instances, func(in *instance) bool { return in.name == name }); i >= 0 {
		return t.instances[i]
	}
	return nil
}

func (t *translator) noteRepeated(s *conf.Statement) {
	t.note(Lost, s.Place, "%s%s: there is one already, and keepalived too takes the first", s.Words[0], extent(s))
}

func (t *translator) readGroup(block *conf.Statement) {
	g := &group{common: common{Place: block.Place, name: t.name(block), isGroup: true}}
	t.groups = append(t.groups, g)
	for _, s := range t.statements(block, groupKeywords) {
		switch s.Words[0] {
		case "group":
			g.listed = append(g.listed, t.entries(s)...)
		case "sync_group_tracking_weight", "global_tracking":
			t.values(s, 0)
			g.keepWeights = true
		default:
			t.readCommon(&g.common, s, groupKeywords)
		}
	}
}

// gather finds a group's members, which are usually defined after it.
func (t *translator) gather(g *group) {
	for _, entry := range g.listed {
		for _, name := range entry.Words {
			switch in := t.instance(bare(name)); {
			case in == nil:
				t.note(Lost, entry.Place, "group: this names no vrrp_instance")
			case in.group != nil:
				t.note(Lost, entry.Place, "group: this instance is in a sync group already")
			default:
				in.group, g.members = g, append(g.members, in)
			}
		}
	}
	if len(g.members) == 0 {
		t.note(Lost, g.Place, "vrrp_sync_group: it has no members, so nothing in it applies")
	}
}

func (t *translator) readCommon(c *common, s *conf.Statement, known keywords) {
	switch keyword := s.Words[0]; keyword {
	case trackScript, trackProcess, trackFile, trackInterface:
		for _, entry := range t.entries(s) {
			c.tracked = append(c.tracked, t.readTracked(keyword, entry)...)
		}
	case "notify", "notify_master", "notify_backup", "notify_fault", "notify_stop":
		t.readNotify(c, s)
	default:
		t.leaveOut(s, known)
	}
}
