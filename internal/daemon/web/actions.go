package web

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"baton/internal/config"
	"baton/internal/control"
	"baton/internal/record"
)

// longestWait bounds a request's "timeout".
const longestWait = 24 * time.Hour

// Change is an operator's request over HTTP.
type Change struct {
	Request control.Request
	From    string         // the client's address
	Timeout *time.Duration // nil for the command's own
}

// arguments are the fields of every action's body. Nil is left out.
type arguments struct {
	To, Node, State, Timeout *string
	On, Force, Confirm       *bool
}

// action is one route under /api/v1/services/NAME/.
type action struct {
	example string
	fields  []string
	request func(arguments) (control.Request, error)
}

const actionNames = "switchover, maintenance, state, pause, resume and fence"

var actions = map[string]action{
	"switchover": {`{"to": "b"}`, []string{"to", "force", "timeout"}, func(a arguments) (control.Request, error) {
		r := control.Switchover{Force: isTrue(a.Force)}
		if a.To == nil {
			return r, nil
		}
		r.To = *a.To
		return r, needNode("to", a.To)
	}},
	"maintenance": {`{"node": "a", "on": true}`, []string{"node", "on", "timeout"}, func(a arguments) (control.Request, error) {
		if err := needNode("node", a.Node); err != nil {
			return nil, err
		}
		if a.On == nil {
			return nil, errors.New(`"on" is missing`)
		}
		return control.Maintenance{Node: *a.Node, On: *a.On}, nil
	}},
	"state": {`{"state": "stopped"}`, []string{"state", "timeout"}, func(a arguments) (control.Request, error) {
		if a.State == nil || !slices.Contains([]record.State{record.Started, record.Stopped, record.Disabled, record.Ignored}, record.State(*a.State)) {
			return nil, errors.New(`"state" must be one of started, stopped, disabled, ignored`)
		}
		return control.SetState{State: record.State(*a.State)}, nil
	}},
	"pause":  {`{}`, []string{"timeout"}, func(arguments) (control.Request, error) { return control.Pause{}, nil }},
	"resume": {`{}`, []string{"timeout"}, func(arguments) (control.Request, error) { return control.Resume{}, nil }},
	"fence": {`{"node": "a", "confirm": true}`, []string{"node", "confirm"}, func(a arguments) (control.Request, error) {
		if err := needNode("node", a.Node); err != nil {
			return nil, err
		}
		return control.Fence{Node: *a.Node, Confirm: isTrue(a.Confirm)}, nil
	}},
}

func isTrue(flag *bool) bool { return flag != nil && *flag }

func needNode(field string, name *string) error {
	if name == nil || *name == "" {
		return fmt.Errorf("%q must name a node", field)
	}
	if err := config.CheckName(*name); err != nil {
		return fmt.Errorf("%q: %w", field, err)
	}
	return nil
}

// parse reads a body, which may be empty.
func (a action) parse(body []byte) (change Change, err error) {
	args, err := a.arguments(body)
	if err == nil {
		change.Request, err = a.request(args)
	}
	if err == nil && args.Timeout != nil {
		timeout, bad := time.ParseDuration(*args.Timeout)
		if change.Timeout = &timeout; bad != nil || timeout < 0 || timeout > longestWait {
			err = errors.New(`"timeout" must be a duration such as "30s" or "2m", of at most 24h`)
		}
	}
	if err != nil {
		return Change{}, fmt.Errorf("%w; send a body like %s", err, a.example)
	}
	return change, nil
}

// arguments is stricter than json.Unmarshal, which takes a null or a misspelt "to" as left out,
// and would so move the role to a node that nobody chose.
func (a action) arguments(body []byte) (args arguments, err error) {
	in := json.NewDecoder(bytes.NewReader(bytes.TrimPrefix(body, []byte("\ufeff"))))
	notObject := errors.New("the body is not one JSON object")
	if first, err := in.Token(); errors.Is(err, io.EOF) {
		return args, nil
	} else if first != json.Delim('{') {
		return args, notObject
	}
	texts := map[string]**string{"to": &args.To, "node": &args.Node, "state": &args.State, "timeout": &args.Timeout}
	flags := map[string]**bool{"on": &args.On, "force": &args.Force, "confirm": &args.Confirm}
	var seen []string
	for in.More() {
		key, err := in.Token()
		name, _ := key.(string)
		var value json.RawMessage
		switch text, flag := texts[name], flags[name]; {
		case err != nil || in.Decode(&value) != nil:
			return args, notObject
		case !slices.Contains(a.fields, name):
			return args, fmt.Errorf("%.40q is not one of this action's fields (%s)", name, strings.Join(a.fields, ", "))
		case slices.Contains(seen, name):
			return args, fmt.Errorf("%q is given twice", name)
		case text != nil && (json.Unmarshal(value, text) != nil || *text == nil):
			return args, fmt.Errorf("%q must be a string", name)
		case flag != nil && (json.Unmarshal(value, flag) != nil || *flag == nil):
			return args, fmt.Errorf("%q must be true or false", name)
		}
		seen = append(seen, name)
	}
	if _, err := in.Token(); err != nil {
		return args, notObject
	}
	if _, err := in.Token(); !errors.Is(err, io.EOF) {
		return args, notObject
	}
	return args, nil
}
