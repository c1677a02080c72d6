// No node is promoted before its service has been told of the latest shared data.
//
// Only a running term can change the data. So once a node holds the term, what
// it read on taking it is the latest. Standbys follow the data to save time then.

package core

import (
	"fmt"
	"time"
)

// dataSync tracks which change of the shared data the service has been told of.
// The hook reads all of the data each time, so a gap of any length is one run.
type dataSync struct {
	// Both revisions and sequence numbers, because either can repeat in a wiped or restored etcd.
	applied, offered int64
	seq, offeredSeq  uint64
	failures         int
	retryAt          Time
}

func (n *Node) dataIsDue() bool {
	v := &n.view
	changed := v.DataRev != n.dataSync.applied || v.Data.Seq != n.dataSync.seq
	return n.cfg.TakesData && v.Data.Seq != 0 && changed && !v.Data.HeldBack(n.cfg.AppVersion)
}

func (n *Node) offerData() {
	h, data := &n.dataSync, &n.view.Data
	h.offered, h.offeredSeq = n.view.DataRev, data.Seq
	n.run(RunHook{Hook: DataChanged, DataSeq: data.Seq, Reason: fmt.Sprintf("the data is at change %d, from term %d", data.Seq, data.Term)})
}

// followData keeps a standby up to date.
func (n *Node) followData() {
	s := &n.service
	inTheWay := s.mayBeActive || n.shutdown.asked
	if s.running.Hook == DataChanged && inTheWay {
		n.killHook() // the demotion or the exit is waiting
	}
	if n.dataIsDue() && n.membership.joined && !s.busy() && !inTheWay && !n.view.Control.Freezes() && n.dueOrWake(n.dataSync.retryAt) {
		n.offerData()
	}
}

// awaitData holds a takeover back until the service has the data.
func (n *Node) awaitData(t *tenure) bool {
	if !n.dataIsDue() {
		return true
	}
	t.waiting.text = "running data_changed"
	n.offerData()
	return false
}

func (n *Node) dataOffered(failure string) {
	h := &n.dataSync
	if failure == "" {
		if h.failures > 0 {
			n.membership.trouble = ""
		}
		h.applied, h.seq, h.failures = h.offered, h.offeredSeq, 0
		return
	}
	h.failures++
	h.retryAt = n.now + backoff(h.failures, 500*time.Millisecond, 30*time.Second)
	if n.tenure != nil {
		n.fail(failure)
	}
}
