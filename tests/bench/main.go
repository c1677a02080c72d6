package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"baton/tests/harness"
)

// options are the flags that cases heed.
type options struct {
	rounds       int // 0 leaves it to each case
	hold         time.Duration
	soak         time.Duration
	warmUp, idle time.Duration
	verbose      bool
}

// benchCase is one thing to measure.
type benchCase struct {
	name    string // for -rows
	order   int    // its place in the tables
	company company
	run     func(*session) report
}

// company says which cases run at once.
type company uint8

const (
	alone    company = iota // it has the machine to itself
	sleepers                // it mostly waits, and is not hurt by a millisecond of noise
	idlers                  // it counts only its own processes' use, which is next to none
	soakers                 // it wants a busy machine
)

var cases []benchCase

func register(more ...benchCase) {
	cases = append(cases, more...)
	slices.SortStableFunc(cases, func(a, b benchCase) int { return a.order - b.order })
}

func caseNames() (names []string) {
	for _, c := range cases {
		names = append(names, c.name)
	}
	return names
}

// choose returns the cases named in a comma-separated list, or all for an empty one.
func choose(list string) ([]benchCase, error) {
	if list == "" {
		return cases, nil
	}
	names := strings.Split(list, ",")
	for _, name := range names {
		if !slices.Contains(caseNames(), name) {
			return nil, fmt.Errorf("-rows: there is no row %q; choose from %s", name, strings.Join(caseNames(), ", "))
		}
	}
	return slices.DeleteFunc(slices.Clone(cases), func(c benchCase) bool { return !slices.Contains(names, c.name) }), nil
}

// runCases returns the findings in the order of the cases.
func (s *session) runCases(chosen []benchCase) (all report) {
	reports := make([]report, len(chosen))
	run := func(i int) {
		began := time.Now()
		reports[i] = chosen[i].run(s)
		s.progress("%s took %s", chosen[i].name, time.Since(began).Round(time.Second))
	}
	for i, c := range chosen {
		if c.company == alone {
			run(i)
		}
	}
	for _, company := range []company{sleepers, idlers, soakers} {
		var together sync.WaitGroup
		for i, c := range chosen {
			if c.company == company {
				together.Go(func() { run(i) })
			}
		}
		together.Wait()
	}
	for i := range chosen {
		all.outages = append(all.outages, reports[i].outages...)
		all.figures = append(all.figures, reports[i].figures...)
	}
	return all
}

type program struct{}

func (program) Run() int {
	var o options
	flags := flag.NewFlagSet("bench", flag.ExitOnError)
	rows := flags.String("rows", "", "comma-separated rows to run, in place of all: "+strings.Join(caseNames(), ", "))
	flags.IntVar(&o.rounds, "rounds", 0, fmt.Sprintf("faults for each row (default %d, or %d where a round takes seconds)", quickRounds, slowRounds))
	flags.DurationVar(&o.hold, "hold", 2*time.Second, "how long a partition, a kill or a freeze lasts after the failover")
	flags.DurationVar(&o.soak, "soak", 10*time.Minute, "length of each soak; 0 leaves them out")
	flags.DurationVar(&o.warmUp, "warm-up", 150*time.Second, "how long idle nodes run before they are measured")
	flags.DurationVar(&o.idle, "idle", time.Minute, "how long idle nodes are measured")
	flags.BoolVar(&o.verbose, "v", false, "print every round")
	_ = flags.Parse(os.Args[1:]) // it exits on an error
	chosen, err := choose(*rows)
	if flags.NArg() > 0 {
		err = fmt.Errorf("unexpected argument %q: name rows with -rows", flags.Arg(0))
	}
	if o.rounds < 0 || min(o.hold, o.soak, o.warmUp) < 0 || o.idle <= 0 {
		err = errors.New("-rounds, -hold, -soak and -warm-up cannot be negative, and -idle must be positive")
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		return 2
	}
	s := &session{options: o, log: os.Stderr}
	if inGuest() {
		return s.measureInGuest()
	}
	var header string
	if !s.try("set-up", func(t harness.T) { harness.NeedNamespaces(t); harness.Binary(t); header = machine(t) }) {
		return 1
	}
	fmt.Print(header, "\n", s.runCases(chosen))
	if s.failed.Load() {
		return 1
	}
	return 0
}

func main() { harness.Main(program{}) }
