package setup

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"

	"baton/internal/config"
)

const maxAnswerBytes = 64 << 10

// Missing returns the options that a request cannot do without, and lacks.
func (r Request) Missing() (options []string) {
	for _, o := range []variable{{"--service", r.Service}, {"--address", r.Address}, {"--hosts", r.Hosts}} {
		if strings.TrimSpace(o.value) == "" {
			options = append(options, o.name)
		}
	}
	return options
}

// Ask fills in what is Missing, and then what may go with it. It asks again after a bad answer.
func (r *Request) Ask(in io.Reader, out io.Writer) error {
	d := dialogue{lines: bufio.NewScanner(in), out: out}
	d.lines.Buffer(nil, maxAnswerBytes)
	d.fill(&r.Service, "A name for the service, such as web", config.CheckName)
	d.fill(&r.Address, "Its floating address: a free one on the hosts' network", func(s string) error { return checkSetting("vip.addresses", s, true) })
	d.fill(&r.Hosts, "The hosts, like a=192.0.2.11,b=192.0.2.12,c=192.0.2.13", func(s string) error {
		_, err := ParseHosts(s)
		return err
	})
	if hosts, _ := ParseHosts(r.Hosts); len(hosts) == 2 && r.Endpoints == "" {
		d.fill(&r.Arbiter, "Two hosts need a small third one to break ties, like c=192.0.2.13", func(s string) error {
			_, err := NewGroup(r.Hosts, s, "")
			return err
		})
	}
	if !r.PostgreSQL {
		d.fill(&r.Units, "What to run: postgresql, a systemd unit such as nginx, or just Enter for only the address", func(string) error { return nil })
		if r.Units == "postgresql" {
			r.Units, r.PostgreSQL = "", true
		}
	}
	if r.Units != "" && len(UsualPorts(r.Units)) == 0 {
		d.fill(&r.Ports, "Its ports, like 8080,53/udp, or just Enter for none", func(s string) error { return checkSetting("fence.ports", s, false) })
	}
	return d.err
}

// dialogue asks nothing more once its input has ended.
type dialogue struct {
	lines *bufio.Scanner
	out   io.Writer
	err   error
}

func (d *dialogue) fill(value *string, question string, check func(string) error) {
	for d.err == nil && strings.TrimSpace(*value) == "" {
		fmt.Fprintf(d.out, "%s: ", question)
		if !d.lines.Scan() {
			fmt.Fprintln(d.out)
			d.err = fmt.Errorf("no answer (%w), so nothing was written; `baton init --help` lists the options", cmp.Or(d.lines.Err(), io.EOF))
			return
		}
		answer := strings.TrimSpace(d.lines.Text())
		err := check(answer)
		if err == nil {
			*value = answer
			return
		}
		fmt.Fprintln(d.out, err)
	}
}

// checkSetting judges one value by itself.
func checkSetting(key, value string, required bool) error {
	if required && len(words(value)) == 0 {
		return errors.New("this one is needed")
	}
	_, err := config.Load(config.Sources{File: config.NoFile, Flags: []config.Flag{
		{Key: "service", Value: "a"}, {Key: "node", Value: "a"}, {Key: "etcd.endpoints", Value: "localhost"}, {Key: key, Value: value},
	}})
	if problems, ok := errors.AsType[config.Problems](err); ok {
		return errors.New(problems[0].Cause)
	}
	return err
}
