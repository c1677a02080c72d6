package web

import (
	"github.com/prometheus/client_golang/prometheus"

	"baton/internal/core"
	"baton/internal/record"
	"baton/internal/status"
	"baton/internal/sys/version"
)

var (
	roles  = [...]core.Role{core.RoleStarting, core.RoleStandby, core.RoleTakingOver, core.RoleActive, core.RoleDemoting}
	states = [...]record.State{record.Started, record.Stopped, record.Disabled, record.Ignored, record.Error}
)

// gauges works the present out at each scrape, so nothing is kept up to date in between.
type gauges struct{ server *Server }

// Describe names nothing, because which gauges exist depends on the role.
func (gauges) Describe(chan<- *prometheus.Desc) {}

func (g gauges) Collect(out chan<- prometheus.Metric) {
	for _, e := range g.server.all() {
		r, l := e.reportAndView(g.server.ctx)
		s := sink{out, e.name}
		s.node(l, r.Local)
		s.database(l)
		s.etcd(r.Etcd)
		if l.Records != nil {
			s.group(l.Records, &r)
		}
	}
}

// sink takes one service's gauges.
type sink struct {
	out     chan<- prometheus.Metric
	service string
}

// put sends a gauge. labels are names and values in turn.
func (s sink) put(name, help string, value float64, labels ...string) {
	s.send(prometheus.GaugeValue, name, help, value, labels...)
}

func (s sink) send(kind prometheus.ValueType, name, help string, value float64, labels ...string) {
	all := prometheus.Labels{"service": s.service}
	for i := 0; i < len(labels); i += 2 {
		all[labels[i]] = labels[i+1]
	}
	desc := prometheus.NewDesc("baton_"+name, help, nil, all)
	metric, err := prometheus.NewConstMetric(desc, kind, value)
	if err != nil {
		metric = prometheus.NewInvalidMetric(desc, err)
	}
	s.out <- metric
}

func (s sink) putIfKnown(name, help string, value *float64, labels ...string) {
	if value != nil {
		s.put(name, help, *value, labels...)
	}
}

func (s sink) node(l core.Local, self *status.Local) {
	s.put("node_info", "This node's name and version.", 1, "node", self.Node, "version", version.String())
	for _, role := range roles {
		s.put("role", "1 for this node's role.", bit(role == l.Role), "role", string(role))
	}
	s.put("active", "1 while this node serves: it is active, its deadline has not passed, and it lets clients in.", bit(self.Serving))
	s.putIfKnown("deadline_seconds", "Time left to serve. Absent without a term, and while frozen.", self.Deadline)
	verdict := func(as string, health record.Health, left *float64) {
		s.put("fit", "1 while this node is fit as active, or as standby.", bit(health == record.Fit && (left == nil || *left > 0)), "as", as)
		s.putIfKnown("deadman_seconds", "Time until a health verdict lapses. Absent with no check.", left, "as", as)
	}
	if !l.Member.WitnessOnly {
		verdict("active", status.ShownHealth(&l.Member), self.ActiveDeadman)
		verdict("standby", l.Member.Standby, self.StandbyDeadman)
		s.put("checks_failing", "1 while this node is fit although its checks keep failing now and then.", bit(l.Member.FailedCheck != ""))
		s.put("host_ready", "0 while this node reports a fault of its host or link that would fail a takeover.",
			bit(l.Member.Obstacle != record.HostNotReady && l.Member.Obstacle != record.LinkDown))
		s.put("cannot_freeze", "1 while this node is asked to freeze its term, and cannot.", bit(l.Member.CannotFreeze != ""))
	}
	for _, step := range l.Member.Steps.List() {
		for _, state := range record.StepStates {
			s.put("step_state", "1 for the state of each step of the stack on this node.", bit(state == step.State), "step", step.Name, "state", string(state))
		}
	}
	s.put("etcd_reachable", "1 if this node's latest request to etcd succeeded.", bit(l.Records != nil && l.EtcdErr == nil))
	s.putIfKnown("snapshot_age_seconds", "Time since this node last read the group's records.", self.SnapshotAge)
}

func (s sink) group(records *record.Snapshot, r *status.Report) {
	var witnesses float64
	for _, m := range r.Members {
		witnesses += bit(m.Witness)
	}
	s.put("term", "The number of the group's latest term.", float64(r.Term))
	s.put("group_serving", "1 while some node serves, as far as this one knows.", bit(r.Active != ""))
	s.put("clustered", "1 while the active node has a fit standby.", bit(r.Clustered))
	s.put("members", "Nodes that run baton for the service.", float64(len(r.Members)))
	s.put("witnesses", "Standbys that witness the active node.", witnesses)
	s.put("spare_nodes", "Nodes, besides the active one, that could take over.", float64(r.SpareNodes))
	s.put("failures_tolerated", "Hosts that can fail in turn, with etcd's quorum counted.", float64(r.FailuresTolerated))
	s.put("nodes_down", "Nodes of the group whose baton is not in touch with etcd.", float64(len(r.Down)))
	s.put("unproven_nodes", "Earlier holders that are not proven stopped.", float64(len(r.Unproven)))
	s.put("flapping", "1 while term after term fails soon after it begins.", bit(r.Flapping))
	s.put("differing_settings", "Settings that bear on safety and are not the same on all members.", float64(len(r.Differing)))
	s.put("warnings", "The warnings that baton status shows.", float64(len(r.Warnings)))
	s.put("paused", "1 while the group is paused.", bit(records.Control.Paused))
	for _, state := range states {
		s.put("state", "1 for the service's state.", bit(state == records.State()), "state", string(state))
	}
}

func (s sink) etcd(e *status.Etcd) {
	if e == nil {
		e = &status.Etcd{}
	}
	s.put("etcd_members", "etcd's voting members; 0 while they are not known.", float64(len(e.Members)))
	s.put("etcd_healthy_members", "Members of etcd that answer this node, and have a leader.", float64(e.Healthy))
	s.put("etcd_failures_tolerated", "Further members that etcd can lose, and keep its majority.", float64(e.FailuresTolerated))
}

func bit(b bool) float64 {
	if b {
		return 1
	}
	return 0
}
