package daemon

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"baton/internal/config"
	"baton/internal/config/preflight"
	"baton/internal/core"
	"baton/internal/guard"
	"baton/internal/hostnet"
	"baton/internal/record"
	"baton/internal/store"
	"baton/internal/sys/hostlock"
	"baton/lease"
	"baton/vip"
)

// inheritedReadTimeout bounds asking etcd what run_dir does not say. The start goes on without an answer.
const inheritedReadTimeout = 3 * time.Second

// refuseRenaming fails if the service was left frozen here under other names.
// Under the new ones baton would take its address off, and never demote it.
func refuseRenaming(cfg config.Config, firstRun bool) error {
	if filesOf(cfg).FrozenTerm() != 0 {
		return nil
	}
	pinned, _ := pinnedHere(cfg) // readInherited reports a failure
	ours := pinned.Among(wanted(cfg))
	if !firstRun && ours == "" {
		return nil
	}
	for _, m := range guard.FrozenIn(cfg.RunDir) {
		if !wasOurs(m, cfg, ours, firstRun) {
			continue
		}
		var found config.Problems
		if m.Service != cfg.Service {
			found = append(found, frozenProblem(cfg, m, "service", fmt.Sprintf("set `service: %s` again", m.Service)))
		}
		if m.Node != cfg.Node {
			found = append(found, frozenProblem(cfg, m, "node", fmt.Sprintf("set `node: %s`, the name that it had then", m.Node)))
		}
		return found.Err()
	}
	return nil
}

// wasOurs reports whether a mark under other names is this service's. ours are its addresses that are pinned here.
func wasOurs(m guard.FrozenMark, cfg config.Config, ours record.Addresses, firstRun bool) bool {
	if m.Addresses.Among(ours) != "" {
		return true
	}
	sameGroup := m.Service == cfg.Service && (!m.Detailed || m.Prefix == cfg.Etcd.Prefix)
	sameFile := m.File != "" && m.File == cfg.File
	mayHavePinned := !m.Detailed && m.Node == cfg.Node && ours != ""
	return firstRun && (sameGroup || sameFile || mayHavePinned) && !hostlock.IsHeld(cfg.RunDir, m.Service+supervisorSuffix, m.Node)
}

// readInherited works out whether a predecessor left a term frozen, and with which addresses.
// It fails if these settings could not go on with that term.
func (d *runDir) readInherited(ctx context.Context, cfg config.Config, callbacks Callbacks, etcd *lease.Client, log *slog.Logger) error {
	pinned, err := pinnedHere(cfg)
	if err != nil && len(cfg.VIP.Addresses) > 0 && !cfg.WitnessOnly {
		return fmt.Errorf("cannot tell whether an earlier baton left addresses here: %w", err)
	}
	d.inherited.StrayFor = strayFor(cfg)
	m := d.files.Frozen()
	d.inherited.Frozen, d.inherited.Pinned = m.Term, pinned.Among(m.Addresses+" "+wanted(cfg))
	var unclaimed record.Addresses
	// The mark may have gone with run_dir, or baton was killed between pinning and marking.
	mayHaveBeenFrozen := d.inherited.Pinned != "" || d.fresh || d.inherited.Active
	lostMark, oldMark := m.Term == 0 && mayHaveBeenFrozen, m.Term != 0 && !m.Detailed
	if lostMark || oldMark {
		unclaimed = pinned.Without(d.inherited.Pinned)
	}

	sameStore := m.Detailed && slices.Equal(m.Endpoints, cfg.Etcd.Endpoints)
	var records *record.Snapshot
	if unclaimed != "" || !sameStore && (m.Term != 0 || d.inherited.Pinned != "") {
		ctx, cancel := context.WithTimeout(ctx, inheritedReadTimeout)
		records, _ = store.New(etcd, cfg.Etcd.Prefix, cfg.Service).Read(ctx) // the core reports an etcd that is away
		cancel()
	}
	d.inherited.Pinned = pinned.Among(d.inherited.Pinned + " " + unclaimed.Among(groupAddresses(records)))
	if left := unclaimed.Without(d.inherited.Pinned); m.Term != 0 && left != "" && len(guard.FrozenIn(cfg.RunDir)) == 1 {
		log.Warn("an older baton pinned these addresses, and did not say for which service; if they were this one's, remove them with `ip addr del`", "addresses", left)
	}

	switch {
	case m.Term == 0 && d.inherited.Pinned != "":
		log.Warn("run_dir has no record of these pinned addresses; they stay until etcd says whether this node's term is frozen", "addresses", d.inherited.Pinned)
		d.inherited.Frozen, d.inherited.Active = 1, true // the lowest term: any that etcd has will do
	case m.Term == 0:
		if d.inherited.Active {
			log.Warn("an earlier baton on this node ended while the service was active")
		}
		return nil
	}
	// A probe would hold such an address back. With none it joins the set, and its trouble ends the term.
	if !cfg.VIP.Probe {
		if err := preflight.Gained(cfg, parseIPs(m.Addresses+" "+d.inherited.Pinned)); err != nil {
			return config.Problems{cfg.Problem("vip.addresses", "the service was left active and frozen on this host, and the new address would cost it the role: %v", err)}.Err()
		}
	}
	m.Addresses = d.inherited.Pinned
	return refuseChanges(cfg, callbacks, m, records != nil && records.Term == nil)
}

// strayFor is how long the kernel may keep an address that an earlier baton left, and that the settings lack.
func strayFor(cfg config.Config) time.Duration {
	left, found, err := hostnet.Strays(hostnet.IPs(preflight.Configured(cfg)), hostnet.OwnerOf(cfg.Service))
	if err != nil {
		left, found = max(left, cfg.LeaseTTL), true
	}
	if !found {
		return 0
	}
	return vip.MaxLifetime(left)
}

// refuseChanges fails for settings that would abandon the frozen term. unknown says that etcd has no term at all.
func refuseChanges(cfg config.Config, callbacks Callbacks, m guard.FrozenMark, unknown bool) error {
	var found config.Problems
	refuse := func(key, remedy string) { found = append(found, frozenProblem(cfg, m, key, remedy)) }
	switch {
	case m.Detailed && m.Prefix != cfg.Etcd.Prefix:
		refuse("etcd.prefix", fmt.Sprintf("set `etcd.prefix: %s` again", m.Prefix))
	case unknown && m.Detailed:
		refuse("etcd.endpoints", fmt.Sprintf("this etcd does not know it, so set `etcd.endpoints: [%s]` again", strings.Join(m.Endpoints, ", ")))
	case unknown:
		refuse("etcd.prefix", "this etcd does not know it, so set `service`, `etcd.prefix` and `etcd.endpoints` as they were")
	}
	if cfg.WitnessOnly {
		refuse("witness_only", "set `witness_only: false` again")
	}
	if m.Demotes && !cfg.Hooks.BecomeStandbyFromActive.IsSet() && callbacks.Hooks[core.BecomeStandby] == nil {
		refuse("hooks.become_standby_from_active", "nothing else can stop it, so put this hook back")
	}
	return found.Err()
}

func frozenProblem(cfg config.Config, m guard.FrozenMark, key, remedy string) config.Problem {
	var leftovers []string
	if m.Term != 0 {
		leftovers = append(leftovers, m.Files.FrozenPath())
	}
	return cfg.Problem(key, "the service was left active and frozen on this host; %s, and change it once another node is active. "+
		"If the service is stopped here for certain, remove these instead: %s", remedy, strings.Join(append(leftovers, m.Addresses.List()...), ", "))
}

// groupAddresses are those that the term or any running member calls the service's. s may be nil.
func groupAddresses(s *record.Snapshot) (all record.Addresses) {
	if s == nil {
		return ""
	}
	if s.Term.IsHeld() {
		all = s.Term.Addresses
	}
	for i := range s.Members {
		all += " " + s.Members[i].Addresses
	}
	return all
}

func wanted(cfg config.Config) record.Addresses { return setOf(preflight.Configured(cfg)) }

// pinnedHere returns the pinned addresses that may be this service's.
func pinnedHere(cfg config.Config) (record.Addresses, error) {
	pinned, err := preflight.Pinned(cfg)
	ips := setOf(pinned).List()
	slices.Sort(ips)
	return record.JoinAddresses(slices.Compact(ips)), err
}
