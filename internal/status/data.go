package status

import (
	"fmt"
	"strings"

	"baton/internal/record"
)

// Data is how far the shared data has come.
type Data struct {
	Seq        uint64 `json:"seq"`
	AppVersion string `json:"app_version"`
	// Behind are the standbys whose data_changed has yet to succeed for Seq.
	Behind []string `json:"behind"`
	// HeldBack are the nodes with another app_version.
	HeldBack []string `json:"held_back"`
}

// sharedData returns nil for a service that has never had any.
func sharedData(s *record.Snapshot) *Data {
	if s.Data.Seq == 0 {
		return nil
	}
	d := &Data{Seq: s.Data.Seq, AppVersion: s.Data.AppVersion, Behind: []string{}, HeldBack: []string{}}
	for i := range s.Members {
		switch m := &s.Members[i]; {
		case m.WitnessOnly || m.Instance == 0:
		case s.Data.HeldBack(m.AppVersion):
			d.HeldBack = append(d.HeldBack, m.Node)
		case m.TakesData && m.DataSeq != d.Seq && (!s.Term.IsHeld() || s.Term.Holder.Node != m.Node):
			d.Behind = append(d.Behind, m.Node)
		}
	}
	return d
}

func (d *Data) text() string {
	switch {
	case d == nil:
		return ""
	case len(d.Behind) > 0:
		return fmt.Sprintf("The shared data is at change %d; data_changed has yet to succeed for it on %s.", d.Seq, strings.Join(d.Behind, ", "))
	}
	return fmt.Sprintf("The shared data is at change %d.", d.Seq)
}

func heldBack(s *record.Snapshot) []string {
	d := sharedData(s)
	if d == nil || len(d.HeldBack) == 0 {
		return nil
	}
	var nodes []string
	for _, node := range d.HeldBack {
		nodes = append(nodes, fmt.Sprintf("%s (%q)", node, s.Member(node).AppVersion))
	}
	return []string{fmt.Sprintf("The shared data has app_version %q, so it is held back from %s, which would serve without it. "+
		"Finish the upgrade: the data takes the active node's version with its next `baton data put`.", d.AppVersion, strings.Join(nodes, ", "))}
}
