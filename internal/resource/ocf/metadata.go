package ocf

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"
)

const maxMetadata = 1 << 20 // bytes

// What stands in for a time that the metadata leaves out, as in Pacemaker.
const (
	defaultTimeout  = 20 * time.Second
	defaultInterval = 10 * time.Second
)

// maxAdvised keeps a slip in the metadata from overflowing a sum of timeouts.
const maxAdvised = 24 * time.Hour

// Metadata is what an agent says of itself.
type Metadata struct {
	Params []Param
	// The least advisable timeouts.
	Start, Stop, Monitor, Validate time.Duration
	// Interval is the advised time between two checks.
	Interval time.Duration
	// Validates is set if the agent has the optional action validate-all.
	Validates bool
	// Roles is set if the agent can promote, so that its start leaves the service unpromoted.
	Roles bool
}

// Param is a parameter that an agent takes.
type Param struct {
	Name     string
	Required bool
	Boolean  bool
}

type metadataXML struct {
	XMLName xml.Name    `xml:"resource-agent"`
	Params  []paramXML  `xml:"parameters>parameter"`
	Actions []actionXML `xml:"actions>action"`
}

type paramXML struct {
	Name     string `xml:"name,attr"`
	Required string `xml:"required,attr"`
	Content  struct {
		Type string `xml:"type,attr"`
	} `xml:"content"`
	Deprecated *struct{} `xml:"deprecated"`
}

type actionXML struct {
	Name     string `xml:"name,attr"`
	Timeout  string `xml:"timeout,attr"`
	Interval string `xml:"interval,attr"`
	Depth    string `xml:"depth,attr"`
	Role     string `xml:"role,attr"`
}

// ParseMetadata reads the output of an agent's `meta-data` action.
func ParseMetadata(text []byte) (Metadata, error) {
	var doc metadataXML
	// All that is read is ASCII, so the descriptions may be in any encoding.
	decoder := xml.NewDecoder(bytes.NewReader(bytes.ToValidUTF8(text, []byte("?"))))
	decoder.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil }
	if err := decoder.Decode(&doc); errors.Is(err, io.EOF) {
		return Metadata{}, errors.New("it holds no XML")
	} else if err != nil {
		return Metadata{}, err
	}
	var m Metadata
	for _, p := range doc.Params {
		m.Params = append(m.Params, p.param())
	}
	for _, a := range doc.Actions {
		if err := m.addAction(a); err != nil {
			return Metadata{}, fmt.Errorf("action %q: %w", a.Name, err)
		}
	}
	for _, timeout := range []*time.Duration{&m.Start, &m.Stop, &m.Monitor, &m.Validate} {
		if *timeout == 0 {
			*timeout = defaultTimeout
		}
	}
	if m.Interval == 0 {
		m.Interval = defaultInterval
	}
	return m, nil
}

func (p paramXML) param() Param {
	required, _ := strconv.ParseBool(p.Required)
	// A deprecated parameter may have been given under its new name.
	return Param{Name: p.Name, Required: required && p.Deprecated == nil, Boolean: p.Content.Type == "boolean"}
}

// addAction passes over the times of actions that baton never runs, so a slip in those does no harm.
func (m *Metadata) addAction(a actionXML) (err error) {
	switch a.Name {
	case "promote":
		m.Roles = true
	case actionStart:
		m.Start, err = parseTime(a.Timeout)
	case actionStop:
		m.Stop, err = parseTime(a.Timeout)
	case actionValidate:
		m.Validates = true
		m.Validate, err = parseTime(a.Timeout)
	case actionMonitor:
		plain := a.Role == "" && slices.Contains([]string{"", "0"}, a.Depth)
		if m.Monitor != 0 && !plain {
			return nil
		}
		if m.Monitor, err = parseTime(a.Timeout); err == nil {
			m.Interval, err = parseTime(a.Interval)
		}
	}
	return err
}

var timeUnits = map[string]time.Duration{
	"": time.Second, "s": time.Second, "sec": time.Second, "ms": time.Millisecond, "msec": time.Millisecond,
	"m": time.Minute, "min": time.Minute, "h": time.Hour, "hr": time.Hour, "d": 24 * time.Hour,
}

// parseTime reads a time as agents write it, where a bare number is seconds. An absent one is 0.
func parseTime(text string) (time.Duration, error) {
	text = strings.ToLower(strings.TrimSpace(text))
	if text == "" {
		return 0, nil
	}
	suffix := strings.TrimLeft(text, "0123456789")
	count, err := strconv.ParseInt(strings.TrimSuffix(text, suffix), 10, 64)
	unit, known := timeUnits[strings.TrimSpace(suffix)]
	if err != nil || !known || count > int64(maxAdvised/unit) {
		return 0, fmt.Errorf("%.40q is not a time of at most a day, such as 20s", text)
	}
	return time.Duration(count) * unit, nil
}
