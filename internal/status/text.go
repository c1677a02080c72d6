package status

import (
	"fmt"
	"strings"
	"text/tabwriter"

	"baton/internal/hooks"
	"baton/internal/record"
)

// maxText bounds one piece of text from etcd on its way to a terminal.
const maxText = 4096

// Text lays the report out for a person.
func (r Report) Text() string {
	var b strings.Builder
	clean := func(text string) string { return hooks.Clean(text, maxText) }
	if r.Active == "" {
		fmt.Fprintf(&b, "%s: NOBODY IS SERVING\n%s\n", r.Service, clean(r.Blocked))
	} else {
		mode := "declustered"
		if r.Clustered {
			mode = "clustered"
		}
		fmt.Fprintf(&b, "%s: %s is active (term %d, %s)\n", r.Service, clean(r.Active), r.Term, mode)
	}
	if len(r.Members) > 0 {
		var table strings.Builder
		w := tabwriter.NewWriter(&table, 0, 0, 2, ' ', 0)
		fmt.Fprintln(w, "\nNODE\tROLE\tHEALTH\tIN SYNC\tWITNESS\tNOTE")
		for _, m := range r.Members {
			fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\t%s\n", clean(m.Node), m.Role, clean(m.health()), yesNo(m.InSync), yesNo(m.Witness), clean(m.Note))
		}
		w.Flush()
		for line := range strings.Lines(table.String()) {
			b.WriteString(strings.TrimRight(line, " \n") + "\n")
		}
	}
	for _, warning := range r.Warnings {
		fmt.Fprintf(&b, "\nwarning: %s\n", clean(warning))
	}
	return b.String()
}

func (m Member) health() string {
	switch {
	case m.Role == RoleWitness:
		return "-"
	case m.HealthActive == m.HealthStandby:
		return healthWords(m.HealthActive)
	case m.HealthActive == record.Fit:
		return "fit, but " + healthWords(m.HealthStandby) + " as standby"
	}
	return healthWords(m.HealthActive) + "; " + healthWords(m.HealthStandby) + " as standby"
}

func yesNo(b bool) string {
	if b {
		return "yes"
	}
	return "no"
}
