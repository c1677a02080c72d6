package record

import "strings"

// StepState is how one step of a node's stack stands.
type StepState string

const (
	StepStopped  StepState = "stopped"
	StepStarting StepState = "starting"
	StepRunning  StepState = "running"
	StepStopping StepState = "stopping"
	StepFailed   StepState = "failed" // its start, stop or check has, and some of it may be running
)

// StepStates lists them all.
var StepStates = [...]StepState{StepStopped, StepStarting, StepRunning, StepStopping, StepFailed}

// Step is what a node says of one step. Only Reason may hold spaces.
type Step struct {
	Name   string    `json:"name"`
	State  StepState `json:"state"`
	Reason string    `json:"reason"`
}

// Steps has a line for each step, in the order in which they start. It is text so that members can be compared.
type Steps string

// JoinSteps undoes List.
func JoinSteps(steps []Step) Steps {
	var lines []string
	for _, s := range steps {
		lines = append(lines, strings.Join(strings.Fields(s.Name+" "+string(s.State)+" "+s.Reason), " "))
	}
	return Steps(strings.Join(lines, "\n"))
}

// List returns the steps, and never nil.
func (s Steps) List() []Step {
	steps := []Step{}
	for line := range strings.Lines(string(s)) {
		name, rest, _ := strings.Cut(strings.TrimSpace(line), " ")
		state, reason, _ := strings.Cut(rest, " ")
		steps = append(steps, Step{Name: name, State: StepState(state), Reason: reason})
	}
	return steps
}
