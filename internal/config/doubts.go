package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"baton/hooks"
)

// noteDoubts warns of values that are valid, but that only their spelling shows to be a likely mistake.
func (l *loader) noteDoubts(t target, value *yaml.Node, at Origin) {
	for _, doubt := range append(doubtsOfUnits(t.path(), value), doubtOfEmpty(t, value)) {
		if doubt != "" {
			l.cfg.Notices = append(l.cfg.Notices, Problem{Origin: at, Key: t.name, Cause: doubt}.String())
		}
	}
}

// doubtOfEmpty catches a template whose variable was not set, and a value that has lost its line. A ~ is meant.
func doubtOfEmpty(t target, value *yaml.Node) string {
	if strings.TrimSpace(value.Value) != "" || len(value.Content) > 0 {
		return ""
	}
	switch {
	case t.name == "health.active" && t.part == "":
		return "is empty, so the node always counts as fit; give a check such as {tcp: 127.0.0.1:80}, or remove the line"
	case t.name == "vip.addresses":
		return "is empty, so the service has no floating address; write it like [192.0.2.100], or remove the line"
	case isNull(value), value.Kind == yaml.ScalarNode && t.shape != scalarShape:
		return "is empty, which is the same as leaving it out; give a value, or remove the line"
	}
	return ""
}

// doubtsOfUnits looks at a setting's durations, those of its commands and steps included.
func doubtsOfUnits(path string, value *yaml.Node) (doubts []string) {
	name := path[strings.LastIndex(path, ".")+1:]
	switch {
	case name == "params", name == "nodes": // an agent's own
	case value.Kind == yaml.MappingNode:
		for part, inner := range pairs(value) {
			doubts = append(doubts, doubtsOfUnits(part.Value, inner)...)
		}
	case value.Kind == yaml.SequenceNode:
		for _, item := range value.Content {
			doubts = append(doubts, doubtsOfUnits("", item)...)
		}
	case slices.Contains([]string{"failover_timeout", "lease_ttl", "cluster_deadman", "health.interval", "health.deadman"}, path):
		doubts = append(doubts, doubtOfUnit(value.Value, 100))
	case name == "timeout", path == "fence.wait": // a few hundred seconds are common here
		doubts = append(doubts, doubtOfUnit(value.Value, 1000))
	}
	return doubts
}

// doubtOfUnit catches milliseconds that were written with no unit, or with the m of minutes.
func doubtOfUnit(text string, least int) string {
	text = strings.TrimSpace(text)
	digits, minutes := strings.CutSuffix(text, "m")
	n, err := strconv.Atoi(digits)
	d, tooLong := parseDuration(text)
	switch {
	case err != nil || tooLong != nil || n < least:
		return ""
	case minutes:
		return fmt.Sprintf("%s means minutes, which is %s; for milliseconds write %dms", text, d, n)
	}
	return fmt.Sprintf("%s means seconds, which is %s; write %dms, or %[3]ds if that is meant", text, d.Round(time.Second), n)
}

// mistakenForCommand fails for a lone word that no shell can run, and that belongs in another form. It quotes no URL, which may hold a token.
func mistakenForCommand(c hooks.Command, isCheck bool) error {
	word := strings.Join(append([]string{c.Shell}, c.Argv...), "")
	if len(c.Argv) > 1 || strings.ContainsAny(word, " \t\n") {
		return nil
	}
	scheme, rest, isURL := strings.Cut(word, "://")
	web := isURL && (strings.EqualFold(scheme, "http") || strings.EqualFold(scheme, "https"))
	if strings.EqualFold(scheme, "tcp") && isURL {
		word = rest
	}
	host, port, err := net.SplitHostPort(word)
	if err != nil {
		host, port = "", word
	}
	_, notIP := netip.ParseAddr(word)
	switch {
	case web && isCheck:
		return errors.New("a URL is not a command; write {http: URL}")
	case web:
		return errors.New("a URL is not a command; write [curl, -fsS, URL]")
	case !isCheck:
	case notIP == nil:
		return fmt.Errorf(`an address is not a command; write {ping: "%s"}, or {tcp: HOST:PORT}`, word)
	case checkPort(port, 1) == nil && host == "":
		return fmt.Errorf("a port is not a command; write {tcp: 127.0.0.1:%s}", port)
	case checkPort(port, 1) == nil && checkHost(host) == nil:
		return fmt.Errorf(`an address is not a command; write {tcp: "%s"}`, word)
	case err == nil && checkHost(host) == nil && strings.Contains(port, "/") && checkPort(port[:strings.Index(port, "/")], 1) == nil:
		return errors.New("a URL is not a command; write {http: http://HOST:PORT/PATH}")
	case strings.HasPrefix(word, "/") && strings.HasSuffix(word, ".pid") && !strings.ContainsAny(word, "<>;&|"):
		return fmt.Errorf("a pidfile is not a command; write {pidfile: %s}", quote(word))
	}
	return nil
}
