package hookcheck

import (
	"context"
	"os"
	"slices"
	"strings"

	"mvdan.cc/sh/v3/syntax"

	"baton/hooks"
	"baton/internal/sys/bounded"
	"baton/internal/sys/program"
)

// builtins are the words that /bin/sh needs no program for.
const builtins = ": [ alias bg break cd continue echo exec exit export false fg getopts jobs kill local printf pwd read readonly " +
	"return set shift test times trap true ulimit umask unalias unset wait"

// lookers can bring in functions or another PATH, or show that the author expects a program to be missing.
const lookers = ". command eval hash source type which"

// MissingPrograms lists the programs that a shell string calls by a bare name, and that are not in PATH.
// That is no proof of a fault, so it says nothing of a string that may find them in another way.
func MissingPrograms(c hooks.Command, dir string) []string {
	names := bareCalls(c.Shell)
	if len(names) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), pitfallWait)
	defer cancel()
	var found []string
	err := bounded.OnDisk(ctx, program.DiskKey(c.Shell, nil, dir), func() error {
		for _, name := range names {
			if _, err := program.Resolve("", []string{name}, dir, os.Environ()); err != nil {
				found = append(found, err.Error())
			}
		}
		return nil
	})
	if err != nil { // Validate reports that
		return nil
	}
	return found
}

func bareCalls(script string) (names []string) {
	if script == "" || strings.Contains(script, "PATH=") {
		return nil
	}
	known := strings.Fields(builtins)
	for node := range syntax.Preorder(parseAsBash(script)) {
		switch n := node.(type) {
		case *syntax.FuncDecl:
			known = append(known, n.Name.Value)
		case *syntax.CallExpr:
			if len(n.Args) == 0 {
				continue
			}
			name := n.Args[0].Lit()
			if slices.Contains(strings.Fields(lookers), name) {
				return nil
			}
			if name != "" && !strings.ContainsAny(name, `/\*?~{`) && !slices.Contains(names, name) {
				names = append(names, name)
			}
		}
	}
	return slices.DeleteFunc(names, func(name string) bool { return slices.Contains(known, name) })
}
