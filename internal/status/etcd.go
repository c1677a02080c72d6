package status

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"baton/internal/etcdadmin"
)

// SurveyTime is how long a report waits for a silent member of etcd.
const SurveyTime = time.Second

// Etcd is how etcd looks from the reporting host. Nothing fails over without its majority.
type Etcd struct {
	// Endpoints counts the configured ones, which need not be all of etcd's members.
	Endpoints int `json:"endpoints"`
	// Failing are the endpoints that cannot be used. Only the command line tries them.
	Failing []string `json:"failing"`
	// Alarm is why etcd refuses writes, or empty.
	Alarm string `json:"alarm"`
	// Members are those that vote. There are none if no member answered, or a proxy hides them.
	Members []EtcdMember `json:"members"`
	// Quorum is how many must be Healthy. FailuresTolerated is how many more can fail.
	Quorum            int    `json:"quorum"`
	Healthy           int    `json:"healthy"`
	FailuresTolerated int    `json:"failures_tolerated"`
	Embedded          bool   `json:"embedded"`
	Summary           string `json:"summary"`
}

// EtcdMember is one member of etcd.
type EtcdMember struct {
	Name string `json:"name"`
	URL  string `json:"url"`
	// Healthy: it answers this host, and has a leader. Otherwise Error says why not.
	Healthy   bool   `json:"healthy"`
	Answering bool   `json:"answering"`
	Error     string `json:"error"`
}

// EtcdOf reports on a survey of etcd's members.
func EtcdOf(q etcdadmin.Quorum) Etcd {
	e := Etcd{Failing: []string{}, Members: []EtcdMember{}}
	for _, m := range q.Members {
		if m.Learner {
			continue
		}
		url := cmp.Or(m.ClientURL, m.PeerURL)
		member := EtcdMember{Name: cmp.Or(m.Name, url), URL: url, Healthy: m.Fault == nil, Answering: m.Answering}
		if m.Fault != nil {
			member.Error = m.Fault.Error()
		}
		e.Members, e.Embedded = append(e.Members, member), e.Embedded || m.Node != ""
	}
	if len(e.Members) > 0 {
		e.Quorum, e.Healthy, e.FailuresTolerated = q.Majority(), q.Serving(), max(q.CanFail(), 0)
	}
	e.Summary = e.summary()
	return e
}

// Counts reports whether etcd's quorum limits the failures that these nodes can take. e may be nil.
// A lone member on a host of its own is left out: it has no quorum to lose but itself, and would make every count 0.
func (e *Etcd) Counts(nodes []string) bool {
	if e == nil || len(e.Members) == 0 {
		return false
	}
	return len(e.Members) > 1 || e.Embedded || slices.Contains(nodes, e.Members[0].Name)
}

// Cap lowers a count of failures that the nodes can take to what etcd can. e may be nil.
func (e *Etcd) Cap(failures int, nodes []string) int {
	switch {
	case e != nil && e.Alarm != "":
		return 0
	case e.Counts(nodes):
		return min(failures, e.FailuresTolerated)
	}
	return failures
}

// LostWith reports whether the loss of these nodes' hosts would leave etcd no majority. A member is taken to be on the node of its name.
func (e *Etcd) LostWith(nodes []string) bool {
	left := e.Healthy
	for _, m := range e.Members {
		left -= count(m.Healthy && slices.Contains(nodes, m.Name))
	}
	return left < e.Healthy && left < e.Quorum
}

// SetEtcd adds what is known of etcd itself. Call it once.
func (r *Report) SetEtcd(e Etcd) {
	e.Summary = e.summary()
	r.Etcd = &e
	if e.Alarm != "" {
		alarm := Problem{Kind: EtcdTrouble, Text: e.Alarm + ". No failover is possible until then."}
		r.Problems, r.Warnings = slices.Insert(r.Problems, 0, alarm), append(r.Warnings, alarm.Text)
		if r.Active == "" {
			r.Blocked = alarm.Text + " " + r.Blocked
		}
		r.noFailover()
	}
	r.Problems = append(r.Problems, e.problems(r.Local == nil)...)
	r.FailuresTolerated = e.Cap(r.FailuresTolerated, r.nodes())
	r.Margin = r.margin()
}

func (r *Report) nodes() (names []string) {
	for _, m := range r.Members {
		names = append(names, m.Node)
	}
	return names
}

// problems blames the members that are silent. The others only lack a leader for want of those.
// works says that the report has just been read from etcd, whatever this host sees of the members.
func (e *Etcd) problems(works bool) (found []Problem) {
	lost := e.Healthy < e.Quorum
	if lost && works && len(e.Members) == 1 {
		return nil // it was only slow to answer
	}
	advice := "Start that member again, or mend the network to it."
	switch {
	case e.Embedded && lost && !works:
		advice = "Start baton on the hosts of etcd's members. If most of them are lost for good, see `baton etcd recover --help`."
	case e.Embedded:
		advice = "Start baton on that member's host. If the host is gone for good, see `baton etcd --help`."
	}
	someSilent := slices.ContainsFunc(e.Members, func(m EtcdMember) bool { return !m.Answering })
	for _, m := range e.Members {
		switch {
		case !m.Answering:
			found = append(found, Problem{Kind: EtcdTrouble, Text: sentence("etcd's member " + m.Name + " does not answer" + detail(m.Error)), Advice: advice})
		case !m.Healthy && (!lost || !someSilent):
			found = append(found, Problem{Kind: EtcdTrouble, Text: sentence("etcd's member " + m.Name + " does not serve" + detail(m.Error)),
				Advice: "If that lasts, see that etcd's members reach each other on their peer ports."})
		}
	}
	return found
}

func (e *Etcd) summary() string {
	var text string
	switch count := len(e.Members); {
	case count == 0:
		text = "etcd: its members are not known."
	case e.Healthy < e.Quorum:
		text = fmt.Sprintf("etcd: NO MAJORITY is seen from here; %d of %d members serve, and %d must.", e.Healthy, count, e.Quorum)
	case count == 1:
		text = "etcd: 1 member; nothing fails over while it is down."
	default:
		text = fmt.Sprintf("etcd: %d of %d members serve, and %d must.", e.Healthy, count, e.Quorum)
	}
	if len(e.Failing) > 0 && e.Healthy >= e.Quorum { // without a majority, the good ones fail too
		text += fmt.Sprintf(" %d of %d endpoints answer; mend %s.", e.Endpoints-len(e.Failing), e.Endpoints, strings.Join(e.Failing, ", "))
	}
	return text
}

// Ailing reports whether a member or an endpoint is out of order. e may be nil.
func (e *Etcd) Ailing() bool { return e != nil && (len(e.Failing) > 0 || e.Healthy < len(e.Members)) }
