package etcdmember

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"baton/internal/etcdmember/image"
	"baton/internal/sys/clock"
)

var errAmnesia = errors.New("the cluster knows this member from before, but its data is gone")

func (s spec) lacksAddress() bool {
	if s.hasHostName() {
		return false
	}
	listener, err := net.Listen("tcp", net.JoinHostPort(s.self().Host(), "0"))
	if err == nil {
		listener.Close()
	}
	return errors.Is(err, syscall.EADDRNOTAVAIL)
}

// awaitAddress waits until the member's address is on this host, which at a boot it may not be yet.
func (m *member) awaitAddress(ctx context.Context) error {
	for waited := false; m.lacksAddress(); waited = true {
		if !waited {
			m.log.Warn("this node's etcd member waits for its address to appear on this host; if it never will, correct etcd.embedded.members", "address", m.self().Host())
		}
		if !clock.Sleep(ctx, 250*time.Millisecond) {
			return ctx.Err()
		}
	}
	return nil
}

// admission is how a member without data may start: as a founder, or by joining.
type admission struct {
	roster   map[string]string // peer URLs by name, of the running cluster that it joins; nil for a founder
	recovery image.Recovery
}

// callWait is how long the only member in a file listens before it founds a cluster. The
// file may be from before the cluster grew, and the others then call ten times a second.
const callWait = 500 * time.Millisecond

// awaitAdmission holds back a member that has no data until starting is safe. etcd alone would start
// afresh whenever its peers are out of reach, and then vote as if it had promised nothing.
func (m *member) awaitAdmission(ctx context.Context, expelled bool) (admitted admission, err error) {
	var called atomic.Bool
	stop, err := m.answerAsEmpty(&called)
	if err != nil {
		return admission{}, err
	}
	defer stop()
	alone := len(m.Etcd.Embedded.Members) == 1
	if alone && !clock.Sleep(ctx, callWait) {
		return admission{}, context.Cause(ctx)
	}
	err = m.retry(ctx, "this node's etcd member has no data, and cannot start yet", func() (err error) {
		admitted, err = m.judge(m.survey(ctx, m.spec.server().Members, askTimeout))
		switch {
		case err != nil || admitted.roster != nil:
			return err
		case alone && called.Load():
			return fmt.Errorf("%w: other members call it, which etcd.embedded.members lacks; list them all, restart baton, and run `baton etcd replace %s`", errAmnesia, m.Node)
		case expelled:
			return fmt.Errorf("it was left out of its cluster, and founds no other; %s. To form a new cluster, move %s away", m.wayIn(), m.dir())
		}
		return nil
	})
	return admitted, err
}

// retry calls try until that succeeds, and logs each new reason why it does not.
func (m *member) retry(ctx context.Context, message string, try func() error) error {
	var reported []string // the latest few, since members that answer now and then make the reasons alternate
	for began := time.Now(); ; {
		err := try()
		if err == nil {
			return nil
		}
		level, pause := slog.LevelWarn, 100*time.Millisecond
		if errors.Is(err, errAmnesia) {
			level = slog.LevelError
		}
		if time.Since(began) > time.Second { // hosts that start together log nothing
			if pause = time.Second; !slices.Contains(reported, err.Error()) && ctx.Err() == nil {
				reported = append(reported[max(len(reported)-7, 0):], err.Error())
				m.log.Log(ctx, level, message, "why", err.Error())
			}
		}
		if !clock.Sleep(ctx, pause) {
			return context.Cause(ctx)
		}
	}
}

func (s spec) wayIn() string {
	return fmt.Sprintf("to let it join, run `baton etcd add %s %s`; otherwise take it out of etcd.embedded.members", s.Node, s.self().Address)
}

// judge admits a member without data in two cases only. Every other member
// confirms that it has never served: any one that is silent may know better. Or
// enough for a majority show the fresh slot that `baton etcd add` or `replace` made.
func (s spec) judge(answers []answer) (admission, error) {
	var (
		objections  []string
		invitations []answer
		stranger    error
	)
	latest := latestRecovery(answers)
	for _, a := range answers {
		own, listed := a.lists(s.peerURL())
		served := a.hasServed(s.peerURL()) || slices.ContainsFunc(a.slots, func(slot slot) bool { return len(slot.ClientURLs) > 0 && slot.Name == s.Node })
		switch {
		case a.err != nil:
			objections = append(objections, fmt.Sprintf("%s: %v", a.node, a.err))
		case !a.empty && a.recovery() < latest: // its cluster is superseded
		case served:
			return admission{}, fmt.Errorf("%w; if %s is the right place and the data is lost for good, %s", errAmnesia, s.dir(), s.wayBack(a, answers))
		case !a.empty && listed && own.Name == "":
			invitations = append(invitations, a)
		case !a.empty && !listed:
			stranger = fmt.Errorf("%s is in a cluster that has no member at this address; %s, and use one list on every host", a.node, s.wayIn())
		case !s.matches(a.slots) && stranger == nil:
			stranger = fmt.Errorf("%s has other members than etcd.embedded.members lists here; use one list on every host, and compare it with `baton etcd members`", a.node)
		}
	}
	switch {
	case len(invitations) > 0 && len(invitations) >= s.invitationsNeeded(invitations[0]):
		return admission{s.rosterOf(invitations[0]), latest}, nil
	case len(invitations) > 0 && len(objections) == 0:
		return admission{}, errors.New("too few members have confirmed that it is expected; list them all in etcd.embedded.members, as `baton etcd members` shows them")
	case len(invitations) == 0 && stranger != nil:
		return admission{}, stranger
	case len(objections) > 0:
		return admission{}, fmt.Errorf("it must hear from the other members first (%s); start baton there, and open the peer ports", strings.Join(objections, "; "))
	}
	return admission{}, nil
}

func latestRecovery(answers []answer) (latest image.Recovery) {
	for _, a := range answers {
		latest = max(latest, a.recovery())
	}
	return latest
}

func (a answer) voters() int {
	return len(slices.DeleteFunc(slices.Clone(a.slots), func(s slot) bool { return s.Learner }))
}

// invitationsNeeded is a majority of the voters, counting this member if its slot has a vote.
func (s spec) invitationsNeeded(a answer) int {
	if own, _ := a.lists(s.peerURL()); own.Learner {
		return a.voters()/2 + 1
	}
	return a.voters() / 2
}

// wayBack names the command that suits the number of members that are left.
func (s spec) wayBack(from answer, answers []answer) string {
	left := len(slices.DeleteFunc(slices.Clone(answers), func(a answer) bool { return !a.hasData() }))
	if 2*left > from.voters() {
		return fmt.Sprintf("run `baton etcd replace %s`", s.Node)
	}
	return fmt.Sprintf("start the other members, and run `baton etcd replace %s`; if a majority is lost for good, run `baton etcd recover` on %s", s.Node, from.node)
}

// rosterOf lists the members as etcd wants them from one that joins: all that it has, whatever the file says.
func (s spec) rosterOf(a answer) map[string]string {
	roster := map[string]string{}
	for _, slot := range a.slots {
		for _, peerURL := range slot.PeerURLs {
			if peerURL == s.peerURL() {
				slot.Name = s.Node
			}
			roster[cmp.Or(slot.Name, fmt.Sprintf("_%x", slot.ID))] = peerURL
		}
	}
	return roster
}

// matches reports whether a roster has just the configured members.
func (s spec) matches(slots []slot) bool {
	for node, peerURL := range s.server().Members {
		if !slices.ContainsFunc(slots, func(slot slot) bool {
			return cmp.Or(slot.Name, node) == node && slices.Contains(slot.PeerURLs, peerURL)
		}) {
			return false
		}
	}
	return len(slots) == len(s.Etcd.Embedded.Members)
}
