package status

import (
	"fmt"
	"slices"
	"strings"
	"text/tabwriter"

	"baton/internal/core"
	"baton/internal/record"
	"baton/internal/sys/printable"
)

// maxText bounds one piece of text from etcd on its way to a terminal.
const maxText = 4096

func clean(text string) string { return printable.Clean(text, maxText) }

// Text lays the report out for a person.
func (r Report) Text() string {
	var b strings.Builder
	lines := func(texts ...string) {
		for _, text := range texts {
			if text != "" {
				b.WriteString(clean(text) + "\n")
			}
		}
	}
	lines(r.Local.text(), r.headline(), r.Blocked)
	lines(r.standing()...)
	lines(r.Data.text())
	if len(r.Members) > 0 {
		rows := [][]string{{"NODE", "ROLE", "HEALTH", "IN SYNC", "WITNESS", "NOTE"}}
		for _, m := range r.Members {
			rows = append(rows, []string{m.Node, string(m.Role), m.health(), either(m.InSync, "yes", "no"), either(m.Witness, "yes", "no"), m.Note})
		}
		b.WriteString("\n" + Table(rows, maxText))
	}
	b.WriteString(r.databaseText() + r.stepsText())
	if r.Active != "" {
		b.WriteString("\n")
		lines(r.margin(), r.Etcd.text())
	} else if r.Etcd != nil && len(r.Etcd.Failing) > 0 {
		b.WriteString("\n")
		lines(r.Etcd.text())
	}
	for _, warning := range r.Warnings {
		fmt.Fprintf(&b, "\nwarning: %s\n", clean(warning))
	}
	return b.String()
}

// stepsText leaves out the nodes whose steps are all stopped, and have not failed.
func (r Report) stepsText() string {
	rows := [][]string{{"NODE", "STEP", "STATE", "NOTE"}}
	for _, m := range r.Members {
		if slices.ContainsFunc(m.Steps, func(s record.Step) bool { return s.State != record.StepStopped || s.Reason != "" }) {
			for _, s := range m.Steps {
				rows = append(rows, []string{m.Node, s.Name, string(s.State), s.Reason})
			}
		}
	}
	if len(rows) == 1 {
		return ""
	}
	return "\n" + Table(rows, maxText)
}

// phrases collects those of some sentences or words that apply.
type phrases []string

func (p *phrases) add(applies bool, format string, args ...any) {
	if applies {
		*p = append(*p, fmt.Sprintf(format, args...))
	}
}

func (r Report) headline() string {
	facts := []string{fmt.Sprint("term ", r.Term), either(r.Clustered, "clustered", "declustered")}
	var unusual phrases
	unusual.add(r.Gated && r.Active != "", "gated")
	unusual.add(r.State != string(record.Started), "%s", r.State)
	unusual.add(r.Paused, "paused")
	unusual.add(r.Frozen, "frozen")
	unusual.add(r.Flapping, "flapping")
	if r.Active != "" {
		return fmt.Sprintf("%s: %s is active (%s)", r.Service, r.Active, strings.Join(append(facts, unusual...), ", "))
	}
	text := r.Service + ": NOBODY IS SERVING"
	if r.Local != nil {
		text += ", as far as " + r.Local.Node + " knows"
	}
	if len(unusual) > 0 {
		text += " (" + strings.Join(unusual, ", ") + ")"
	}
	return text
}

// standing lists the requests in force that Blocked does not already explain, each with its undoing.
func (r Report) standing() []string {
	var list phrases
	if r.Active != "" {
		holder := slices.IndexFunc(r.Members, func(m Member) bool { return m.Node == r.Active })
		secured := r.Frozen && (holder < 0 || r.Members[holder].Frozen)
		list.add(r.Paused, "The group is paused: nothing fails over until `baton resume`.")
		list.add(r.State != string(record.Started), "The service is set to %s; `baton set started` undoes that.", r.State)
		list.add((r.Paused || r.State == string(record.Ignored)) && !secured, "%s has yet to freeze its term: do not stop baton there.", r.Active)
		list.add(r.Frozen && holder < 0, "No baton is running on %s, so nobody knows whether its service still runs, and no other node takes over. Start `baton run` there. %s",
			r.Active, FenceAdvice(r.Active))
	}
	list.add(r.MovingTo != "", "The role is moving to %s.", r.MovingTo)
	for _, node := range r.Maintenance {
		list.add(node != r.Home, "%s is in maintenance until `baton maintenance %s off`.", node, node)
		list.add(node == r.Home, "%s is in maintenance, and gets the role back after `baton maintenance %s off`.", node, node)
	}
	list.add(r.Home != "" && r.Home != r.MovingTo && !slices.Contains(r.Maintenance, r.Home), "The role goes back to %s once it is fit and in sync.", r.Home)
	list.add(r.FailedStarts > 0 && r.Error == "", "Failed starts since the last good one: %d (see max_relocate).", r.FailedStarts)
	return list
}

func (l *Local) text() string {
	if l == nil {
		return ""
	}
	text := fmt.Sprintf("LOCAL VIEW of %s, whose role is %s. ", l.Node, l.Role)
	if l.SnapshotAge == nil {
		return text + "It has never heard from etcd."
	}
	return text + "What it says of other nodes is " + roughly(duration(*l.SnapshotAge)) + " old."
}

// Table aligns rows. It cleans each cell, and cuts it at maxCell, so that text from etcd cannot drive the terminal.
func Table(rows [][]string, maxCell int) string {
	var padded, out strings.Builder
	w := tabwriter.NewWriter(&padded, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for i, cell := range row {
			row[i] = printable.Clean(cell, maxCell)
		}
		fmt.Fprintln(w, strings.Join(row, "\t"))
	}
	w.Flush()
	for line := range strings.Lines(padded.String()) {
		out.WriteString(strings.TrimRight(line, " \n") + "\n")
	}
	return out.String()
}

func (m Member) health() string {
	switch {
	case m.Role == RoleWitness:
		return "-"
	case m.FailedCheck != "" && m.HealthActive == record.Fit:
		return "fit, with failed checks"
	case m.HealthActive == m.HealthStandby, m.Role == core.RoleActive && m.HealthActive == record.Fit: // a primary does not replicate
		return healthWords(m.HealthActive)
	case m.HealthActive == record.Fit:
		return "fit, but " + healthWords(m.HealthStandby) + " as standby"
	}
	return healthWords(m.HealthActive) + "; " + healthWords(m.HealthStandby) + " as standby"
}

// either picks one of two wordings.
func either(which bool, ifTrue, ifFalse string) string {
	if which {
		return ifTrue
	}
	return ifFalse
}
