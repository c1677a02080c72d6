package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"baton/internal/config"
	"baton/internal/config/preflight"
	"baton/internal/control"
	"baton/internal/etcdadmin"
	"baton/internal/etcdmember"
	"baton/internal/resource/kinds"
	"baton/internal/store"
	"baton/lease"
)

func checkCommand() *cli.Command {
	return &cli.Command{
		Name:  "check",
		Usage: "validate the settings, hooks, interface and privileges, changing nothing",
		Flags: settingsFlags(
			&cli.BoolFlag{Name: "online", Usage: "also try every etcd endpoint, compare their stores by short-lived leases, and ask the fence devices"},
			&cli.BoolFlag{Name: "print", Usage: "print the effective settings, defaults included, as YAML"},
		),
		Action: runCheck,
	}
}

func runCheck(c *cli.Context) error {
	if folder, ok := wholeFolder(c); ok {
		return checkFolder(c, folder)
	}
	cfg, err := loadConfig(c)
	if err != nil {
		return err
	}
	return checkService(c, cfg, "", etcdTrials{}, powerAnswers{})
}

// checkService starts each warning with label, unless it names the file already.
func checkService(c *cli.Context, cfg config.Config, label string, trials etcdTrials, powers powerAnswers) error {
	report := c.App.Writer
	cfg, stackWarnings, stackErr := kinds.Check(c.Context, cfg)
	if c.Bool("print") {
		if _, err := fmt.Fprint(c.App.Writer, cfg.YAML()); err != nil {
			return err
		}
		report = c.App.ErrWriter // so that the output is a usable file
	}
	for _, warning := range slices.Concat(cfg.Warnings(), preflight.Warnings(cfg), stackWarnings) {
		if !strings.HasPrefix(warning, cfg.File+":") {
			warning = label + warning
		}
		printWarnings(c, []string{warning})
	}
	addresses, err := preflight.Check(cfg)
	err = errors.Join(err, stackErr, preflight.ForUnit(c.Context, cfg))
	for _, address := range addresses {
		fmt.Fprintln(report, "floating address", address)
	}
	listAgents(cfg, report)
	if c.Bool("online") {
		// Also after a local fault, so that one run shows all there is to mend.
		err = errors.Join(err, checkEtcd(c, cfg, label, trials, report), checkDevices(c, cfg, powers, report))
	}
	if err != nil {
		return err
	}
	fmt.Fprintf(report, "ok: node %s can run service %s\n", cfg.Node, cfg.Service)
	return nil
}

// etcdTrials keeps the outcome of what writes to etcd, so that a folder's services try it once.
type etcdTrials map[string]*etcdTrial

type etcdTrial struct {
	mixed   error
	granted time.Duration
}

// checkEtcd reports on each endpoint, compares their stores, and then reads the
// service's records, which proves the login and the permission to read.
func checkEtcd(c *cli.Context, cfg config.Config, label string, trials etcdTrials, report io.Writer) error {
	ctx, e := c.Context, cfg.Etcd
	client, err := store.Dial(e, nil)
	if err != nil {
		return err
	}
	defer client.Close()

	failed, statuses := 0, store.Admin(client).Probe(ctx)
	for _, status := range statuses {
		fault := endpointFault(status)
		if fault != nil {
			failed++
			fmt.Fprintf(report, "etcd %s: %v\n", status.Endpoint, fault)
			continue
		}
		fmt.Fprintf(report, "etcd %s: answers in %s, version %s, cluster %x\n",
			status.Endpoint, status.RoundTrip.Round(10*time.Microsecond), cmp.Or(status.Version, "not shown"), status.ClusterID)
	}
	key := fmt.Sprint(e, cfg.LeaseTTL)
	if trials[key] == nil {
		trials[key] = &etcdTrial{mixed: store.Admin(client).Audit(ctx)}
	}
	trial := trials[key]
	if trial.mixed != nil {
		return trial.mixed
	}
	if failed > 0 && len(e.Embedded.Members) > 0 {
		err = etcdmember.Unusable(cfg, statuses, failed)
	} else if failed > 0 {
		err = fmt.Errorf("%d of %d etcd endpoints cannot be used; mend the cause given for each, or correct etcd.endpoints", failed, len(e.Endpoints))
	}
	if failed == len(e.Endpoints) {
		return err
	}
	records := e.Prefix + "/" + cfg.Service + "/"
	if _, readErr := client.Txn(ctx, lease.Txn{Then: []lease.Op{lease.GetPrefix(records).Limit(1)}}); readErr != nil {
		return errors.Join(err, fmt.Errorf("cannot read %s: %w", records, readErr))
	}
	if trial.granted == 0 {
		granted, grantErr := store.Admin(client).GrantedTTL(ctx, cfg.LeaseTTL)
		if grantErr != nil {
			return cmp.Or(err, fmt.Errorf("etcd grants no lease: %w", grantErr))
		}
		trial.granted = granted
	}
	if store.Lengthened(cfg.LeaseTTL, trial.granted) {
		printWarnings(c, []string{label + store.LengthenedWarning(cfg.LeaseTTL, trial.granted)})
	}
	if store.Admin(client).IsPrivate(ctx) {
		fmt.Fprintln(report, "etcd has one member, and is reached over loopback: a node on another host with these settings would use its own etcd, and be promoted too")
	}
	return err
}

func endpointFault(status etcdadmin.EndpointStatus) error {
	return cmp.Or(status.Err, control.AlarmFault(status.Alarms))
}
