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
	"syscall"
	"time"

	"baton/internal/sys/clock"
)

var errAmnesia = errors.New("the cluster knows this member from before, but its data is gone")

// awaitAddress waits until the member's address is on this host, which at a boot it may not be yet.
func (m *member) awaitAddress(ctx context.Context) error {
	for waited := false; !m.hasHostName(); waited = true {
		listener, err := net.Listen("tcp", net.JoinHostPort(m.self().Host(), "0"))
		if err == nil {
			listener.Close()
		}
		if !errors.Is(err, syscall.EADDRNOTAVAIL) {
			break
		}
		if !waited {
			m.log.Warn("this node's etcd member waits for its address to appear on this host; if it never will, correct etcd.embedded.members", "address", m.self().Host())
		}
		if !clock.Sleep(ctx, 250*time.Millisecond) {
			return ctx.Err()
		}
	}
	return nil
}

// awaitAdmission holds back a member that has no data until starting is safe,
// and reports whether it joins a running cluster. etcd alone would start afresh
// whenever its peers are out of reach, and then vote as if it had promised nothing.
func (m *member) awaitAdmission(ctx context.Context) (join bool, err error) {
	stop, err := m.answerAsEmpty()
	if err != nil {
		return false, err
	}
	defer stop()
	others := m.spec.server().Members
	delete(others, m.Node)
	var reported string
	for began := time.Now(); ; {
		round, cancel := context.WithTimeout(ctx, askTimeout)
		var answers []answer
		for a := range m.askAll(round, others) {
			answers = append(answers, a)
		}
		cancel()
		slices.SortFunc(answers, func(a, b answer) int { return cmp.Compare(a.node, b.node) })
		if join, err = m.judge(answers); err == nil {
			return join, nil
		}
		level, pause := slog.LevelWarn, 100*time.Millisecond
		if errors.Is(err, errAmnesia) {
			level = slog.LevelError
		}
		if time.Since(began) > time.Second { // hosts that start together log nothing
			if pause = time.Second; err.Error() != reported && ctx.Err() == nil {
				reported = err.Error()
				m.log.Log(ctx, level, "this node's etcd member has no data, and cannot start yet", "why", reported)
			}
		}
		if !clock.Sleep(ctx, pause) {
			return false, ctx.Err()
		}
	}
}

// judge admits a member without data in two cases only. Every other member
// confirms that it has never served: any one that is silent may know better. Or
// enough for a majority show the fresh slot that `baton etcd replace` made.
func (s spec) judge(answers []answer) (join bool, err error) {
	var objections []string
	invitations := 0
	for _, a := range answers {
		own := slices.IndexFunc(a.slots, func(slot slot) bool { return slices.Contains(slot.PeerURLs, s.peerURL()) })
		served := slices.ContainsFunc(a.slots, func(slot slot) bool {
			return len(slot.ClientURLs) > 0 && (slot.Name == s.Node || slices.Contains(slot.PeerURLs, s.peerURL()))
		})
		switch {
		case a.err != nil:
			objections = append(objections, fmt.Sprintf("%s: %v", a.node, a.err))
		case served:
			return false, fmt.Errorf("%w; if %s is the right place and the data is lost for good, run `baton etcd replace %s`", errAmnesia, s.dir(), s.Node)
		case own < 0 || !s.matches(a.slots):
			return false, fmt.Errorf("%s has other members than etcd.embedded.members lists here; use one list on every host, and compare it with `baton etcd members`", a.node)
		case !a.empty && a.slots[own].Name == "":
			invitations++
		}
	}
	if invitations > 0 && invitations >= len(s.Etcd.Embedded.Members)/2 {
		return true, nil
	}
	if invitations > 0 || len(objections) > 0 {
		return false, fmt.Errorf("it must hear from the other members first (%s); start baton there, and open the peer ports", strings.Join(objections, "; "))
	}
	return false, nil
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
