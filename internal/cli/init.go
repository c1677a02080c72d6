package cli

import (
	"cmp"
	"fmt"
	"os"
	"strings"

	"github.com/urfave/cli/v2"
	"golang.org/x/sys/unix"

	"baton/internal/cli/setup"
)

func initCommand() *cli.Command {
	return &cli.Command{
		Name:  "init",
		Usage: "write a ready folder for each host, and print the lines that copy and start it",
		Description: "Each DIR/HOST becomes that host's /etc/baton: its settings, its certificates, and a script that installs them. " +
			"DIR/deploy.sh does that for all hosts, over ssh. init itself changes no host, and never overwrites. On a terminal it asks for what is missing.\n\n" +
			"baton init --service web --address 192.0.2.100 --hosts a=192.0.2.11,b=192.0.2.12,c=192.0.2.13 --systemd nginx",
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "service", Usage: "the service's `NAME`"},
			&cli.StringSliceFlag{Name: "address", Usage: "the floating `IP` address, which no host has; may be a list"},
			&cli.StringSliceFlag{Name: "hosts", Usage: "each host's name and own address, as a `LIST` like a=IP,b=IP,c=IP"},
			&cli.StringFlag{Name: "out", TakesFile: true, Usage: "write to `DIR`, which must be new or empty", DefaultText: "the service's name"},
			&cli.StringFlag{Name: "arbiter", Usage: "a `HOST` that breaks ties and never serves: one of --hosts, or NAME=IP"},
			&cli.StringSliceFlag{Name: "endpoints", Usage: "use the etcd at this `LIST` of endpoints; otherwise the hosts run their own"},
			&cli.StringSliceFlag{Name: "systemd", Usage: "run this `UNIT` on the active host only; may be a list, in the order of starting"},
			&cli.StringSliceFlag{Name: "ports", Usage: "the service's ports, for the gate, as a `LIST` like 8080,53/udp; those of nginx and other common units are known"},
			&cli.BoolFlag{Name: "postgresql", Usage: "run PostgreSQL: a primary, and synchronous standbys"},
			&cli.StringSliceFlag{Name: "clients", Usage: "the `NETWORKS` that may log in to PostgreSQL; otherwise the floating address's, taken for a /24 or /64"},
			&cli.StringSliceFlag{Name: "keepalived", TakesFile: true, Usage: "take the services from this keepalived.conf, read as each host would read it; repeat as HOST=`FILE` for a host that has its own"},
		},
		Action: runInit,
	}
}

func runInit(c *cli.Context) error {
	// An unset shell variable must not quietly give another set-up.
	for _, name := range []string{"out", "arbiter"} {
		if c.IsSet(name) && strings.TrimSpace(c.String(name)) == "" {
			return usageErrorf("--%s is empty; give a value or leave the option out", name)
		}
	}
	list := func(name string) string { return strings.Join(c.StringSlice(name), ",") }
	for _, name := range []string{"endpoints", "systemd", "ports", "clients"} {
		if c.IsSet(name) && strings.Trim(list(name), ", \t") == "" {
			return usageErrorf("--%s is empty; give a value or leave the option out", name)
		}
	}
	request := setup.Request{
		Service: c.String("service"), Address: list("address"), Hosts: list("hosts"), Arbiter: c.String("arbiter"), Endpoints: list("endpoints"),
		Units: list("systemd"), Ports: list("ports"), PostgreSQL: c.Bool("postgresql"), Clients: list("clients"),
	}
	if c.IsSet("keepalived") {
		plan, err := request.PlanFromKeepalived(c.StringSlice("keepalived"), setup.OwnAddresses())
		if err != nil {
			return usageError{err}
		}
		return writePlan(c, plan)
	}
	if missing := request.Missing(); len(missing) > 0 {
		if _, err := unix.IoctlGetTermios(int(os.Stdin.Fd()), unix.TCGETS); err != nil {
			return usageErrorf("init needs %s, or a terminal to ask on; see `baton init --help`", strings.Join(missing, ", "))
		}
		if err := request.Ask(os.Stdin, c.App.ErrWriter); err != nil {
			return usageError{err}
		}
	}
	plan, err := request.Plan()
	if err != nil {
		return usageError{err}
	}
	return writePlan(c, plan)
}

func writePlan(c *cli.Context, plan setup.Plan) error {
	dir := cmp.Or(c.String("out"), plan.Name)
	if err := plan.Write(dir); err != nil {
		return err
	}
	if len(plan.Hosts) == 1 {
		plan.Warnings = append(plan.Warnings, "with one host, nothing can fail over")
	}
	printWarnings(c, plan.Warnings)
	_, err := fmt.Fprint(c.App.Writer, plan.Instructions(dir, setup.OwnAddresses()))
	return err
}
