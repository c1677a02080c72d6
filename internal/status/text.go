package status

import (
	"cmp"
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
	lines(r.Local.text(), r.headline(), r.addressText())
	lines(r.standing()...)
	lines(r.Data.text())
	if r.Active == "" {
		lines(cmp.Or(r.Summary, r.Blocked)) // an older release's report has only Blocked
		b.WriteString(problemsText(r.Problems, func(Problem) bool { return true }))
	}
	b.WriteString(r.nodesText() + r.databaseText() + r.stepsText())
	var etcd string
	if r.Etcd != nil && (r.Active != "" || r.Etcd.Ailing()) {
		etcd = r.Etcd.Summary
	}
	if r.Active != "" {
		b.WriteString("\n")
		lines(r.Margin, r.fencingText(), etcd)
		b.WriteString(r.hindrancesText())
	} else if etcd != "" {
		b.WriteString("\n")
		lines(etcd)
	}
	for _, warning := range r.Warnings {
		fmt.Fprintf(&b, "\nwarning: %s\n", clean(warning))
	}
	return b.String()
}

// problemsText has a line for each problem that is worth telling, and then what to do about them all.
func problemsText(problems []Problem, tell func(Problem) bool) string {
	texts, _ := sentences(slices.DeleteFunc(slices.Clone(problems), func(p Problem) bool { return !tell(p) }))
	_, advice := sentences(problems)
	var b strings.Builder
	for _, text := range texts {
		b.WriteString("  " + clean(text) + "\n")
	}
	if len(advice) > 0 {
		b.WriteString("\nWhat to do:\n")
	}
	for _, text := range advice {
		b.WriteString("  " + clean(text) + "\n")
	}
	return b.String()
}

// hindrancesText is for a group that serves. It leaves out what the table, the standing requests and the warnings say.
func (r Report) hindrancesText() string {
	saidElsewhere := []ProblemKind{NotStarted, Paused, ProblemKind(record.Maintenance), NotProven, DemotionFailed}
	problems := slices.DeleteFunc(slices.Clone(r.Problems), func(p Problem) bool { return slices.Contains(saidElsewhere, p.Kind) })
	return problemsText(problems, func(p Problem) bool { return p.Kind == EtcdTrouble && p.Advice != "" })
}

func (r Report) addressText() string {
	if len(r.Addresses) == 0 {
		return ""
	}
	return either(len(r.Addresses) == 1, "Floating address: ", "Floating addresses: ") + strings.Join(r.Addresses, ", ")
}

// nodesText has no note for a node whose problem is told above the table.
func (r Report) nodesText() string {
	note := func(node, text string) string {
		told := r.Active == "" && slices.ContainsFunc(r.Problems, func(p Problem) bool { return p.Node == node && p.Text != "" && p.Kind != EtcdTrouble })
		return either(told, "", text)
	}
	var rows [][]string
	for _, m := range r.Members {
		rows = append(rows, []string{m.Node, string(m.Role), m.health(), either(m.InSync, "yes", "no"), either(m.Witness, "yes", "no"), note(m.Node, m.Note)})
	}
	for _, d := range r.Down {
		rows = append(rows, []string{d.Node, "down", "-", "-", "-", note(d.Node, d.Note)})
	}
	if len(rows) == 0 {
		return ""
	}
	slices.SortFunc(rows, slices.Compare)
	return "\n" + Table(slices.Insert(rows, 0, []string{"NODE", "ROLE", "HEALTH", "IN SYNC", "WITNESS", "NOTE"}), maxText)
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
	if l := r.Local; l != nil && l.LastHeard != nil && l.LastHeard.Lost {
		return fmt.Sprintf("%s: %s was last heard %s ago (term %d)", r.Service, l.LastHeard.Node, roughly(duration(l.LastHeard.Seconds)), r.Term)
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
		told := r.Active == "" && slices.ContainsFunc(r.Problems, func(p Problem) bool { return p.Node == node && p.Kind == ProblemKind(record.Maintenance) })
		list.add(node != r.Home && !told, "%s is in maintenance until `baton maintenance %s off`.", node, node)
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
	text += "What it says of other nodes is " + roughly(duration(*l.SnapshotAge)) + " old."
	if h := l.LastHeard; h != nil && !h.Lost {
		text += " It heard " + h.Node + " " + roughly(duration(h.Seconds)) + " ago."
	}
	return text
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
	case m.Role == RoleWitness, m.Role == RoleUnknown:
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
