package resource

import (
	"baton/hooks"
	"baton/internal/hookcheck"
	"baton/internal/sys/account"
)

// Inspect returns what `baton check` has against one of a step's commands, which it does not run.
func Inspect(part string, c hooks.Command, dir string) (found []Finding) {
	if !c.IsSet() {
		return nil
	}
	if _, err := account.Find(c.User); err != nil {
		return []Finding{{Part: "user", Text: part + ": " + err.Error()}}
	}
	if err := hookcheck.Validate(c, dir); err != nil {
		return []Finding{{Part: part, Text: part + ": " + err.Error()}}
	}
	for _, cause := range append(hookcheck.Pitfalls(c, dir), hookcheck.OutOfReach(c, dir)...) {
		found = append(found, Finding{Part: part, Text: part + ": " + cause, Warning: true})
	}
	return found
}
