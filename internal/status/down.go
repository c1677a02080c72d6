package status

import (
	"time"

	"baton/internal/core"
	"baton/internal/record"
)

// DownReason is how a node came to be down.
type DownReason string

const (
	// Exited: its baton was stopped, or crashed and its guard said so.
	Exited DownReason = "exited"
	// Silent: its lease ran out. It may be off, hung, or alive and cut off from etcd.
	Silent DownReason = "silent"
)

// DownNode is a node of the group that has no member key.
type DownNode struct {
	Node string `json:"node"`
	// Why is empty, and Since zero, if the records do not say.
	Why   DownReason `json:"why"`
	Since time.Time  `json:"since,omitzero"`
	// OrEarlier: nobody saw it go, and Since is when it was found missing.
	OrEarlier bool   `json:"or_earlier"`
	Note      string `json:"note"`
}

const timeLayout = "2006-01-02 15:04:05 MST"

func downNodes(s *record.Snapshot) []DownNode {
	nodes := []DownNode{}
	for _, node := range s.Nodes() {
		if s.Member(node) == nil {
			nodes = append(nodes, downNode(s, node))
		}
	}
	return nodes
}

func downNode(s *record.Snapshot, node string) DownNode {
	d, entry := DownNode{Node: node, Note: "no baton there is in touch with etcd"}, s.Absence(node)
	if entry == nil {
		return d
	}
	d.Why, d.Since, d.OrEarlier, d.Note = Silent, entry.DownSince, entry.OrEarlier, "it is off, or cut off from etcd"
	if entry.Exited {
		d.Why, d.Note = Exited, "its baton exited"
	}
	if !d.Since.IsZero() {
		d.Note = "since " + d.Since.Local().Format(timeLayout) + either(d.OrEarlier, " or earlier", "") + ": " + d.Note
	}
	return d
}

// Down says that a node with no member key is down, and since when.
func Down(s *record.Snapshot, node string) string { return downNode(s, node).text() }

func (d DownNode) text() string {
	return d.Node + " is down" + either(d.Since.IsZero(), ": ", " ") + d.Note + "."
}

// downProblems offers to forget a node only while the service is up: it would not bring the service back.
func downProblems(s *record.Snapshot) (found []Problem) {
	for _, d := range downNodes(s) {
		p := Problem{Node: d.Node, Kind: NodeDown, Text: d.text(), Advice: "Bring " + d.Node + " back, with baton running."}
		if _, refused := core.Forget(s, d.Node); refused == nil && Serves(s) != "" {
			p.Command = "baton remove node " + d.Node
			p.Advice += " If it is gone for good, type `" + p.Command + "`."
		}
		found = append(found, p)
	}
	return found
}
