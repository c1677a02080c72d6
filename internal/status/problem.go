package status

import (
	"slices"
	"strings"
)

// ProblemKind is one of these, or the record.Obstacle that keeps a node from the role.
type ProblemKind string

// The kinds that are no obstacle of a node.
const (
	InError        ProblemKind = "error"
	NotStarted     ProblemKind = "not_started"
	Paused         ProblemKind = "paused"
	NodeDown       ProblemKind = "down"
	NotProven      ProblemKind = "not_proven_stopped"
	DemotionFailed ProblemKind = "demotion_failed"
	EarlierFailure ProblemKind = "earlier_failure"
	EtcdTrouble    ProblemKind = "etcd"
	CommitsStalled ProblemKind = "commits_stalled"
	// Waiting is for the node that the summary is about.
	Waiting ProblemKind = "waiting"
)

// Problem is one thing that keeps the service from being served, or from failing over.
type Problem struct {
	// Node is empty if it is about the whole group.
	Node string      `json:"node"`
	Kind ProblemKind `json:"kind"`
	// Text is empty if the summary has said it.
	Text string `json:"text"`
	// Advice is what to do, if anything. Command is the one that it quotes, to be typed only on its conditions.
	Advice  string `json:"advice"`
	Command string `json:"command"`
}

// explanation is why nobody serves.
type explanation struct {
	summary  string
	problems []Problem
}

// String is the whole of it as one paragraph.
func (e explanation) String() string {
	texts, advice := sentences(e.problems)
	return strings.TrimSpace(strings.Join(slices.Concat([]string{e.summary}, texts, advice), " "))
}

// sentences returns what is wrong and what to do, each said once.
func sentences(problems []Problem) (texts, advice []string) {
	add := func(list []string, text string) []string {
		if text == "" || slices.ContainsFunc(list, func(said string) bool { return strings.HasSuffix(said, text) }) {
			return list
		}
		return append(list, text)
	}
	for _, p := range problems {
		texts, advice = add(texts, p.Text), add(advice, p.Advice)
	}
	return texts, advice
}

func sentence(text string) string { return strings.TrimSuffix(text, ".") + "." }

func detail(text string) string {
	if text == "" {
		return ""
	}
	return " (" + text + ")"
}
