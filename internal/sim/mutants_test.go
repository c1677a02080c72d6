//go:build mutation

package sim

// edit replaces text that must occur exactly once in a file, named from internal/.
type edit struct{ file, old, loosened string }

// mutant is the protocol with one rule loosened.
type mutant struct {
	name  string
	edits []edit
}

func loosen(name, file, old, loosened string) mutant {
	return mutant{name, []edit{{file, old, loosened}}}
}

func (m mutant) and(file, old, loosened string) mutant {
	m.edits = append(m.edits, edit{file, old, loosened})
	return m
}

var mutants = []mutant{
	// Instances and writes.
	loosen("start-without-host-lock", "sim/host.go",
		"if h.wanted = h.supervisor != nil || h.guard != nil; h.wanted {",
		"if h.wanted = false; h.supervisor != nil {\nh.wanted = true").
		and("sim/guard.go", "\th := p.h\n\th.killHook()", "h := p.h\nif h.guard == nil { h.killHook() }"),
	loosen("predecessors-hooks-live-on", "sim/guard.go", "\th := p.h\n\th.killHook()", "h := p.h"),
	loosen("error-settles-a-write", "core/etcd.go",
		"\t\tn.requestFailed(e)\n", "n.requestFailed(e)\nif e.Request.Kind == TermRequest { n.etcd.pending, n.etcd.awaitingGuard = nil, 0 }\n"),
	loosen("old-value-settles-a-write", "core/view.go",
		"c != nil && !c.Possible(s) {", "c != nil && (!c.Possible(s) || n.etcd.err != nil || sent > n.etcd.lanes[TermRequest].free-patience && n.etcd.awaitingGuard == 0) {"),

	// The gate.
	loosen("gate-needs-no-ticket", "sim/gate.go", "k.ticket != ticket || h.w.now >= k.ticketEnds", "!k.exists"),
	loosen("gate-counts-from-now", "guard/rules/gate.go", "g.latestEnd - (m.now + g.life) - gateSlack", "g.latestEnd - m.now - gateSlack"),
	loosen("gate-is-shortened-later", "guard/rules/freeze.go", " || m.gateOutlastsDeadline()", ""),
	loosen("promotion-does-not-await-gate", "guard/rules/gate.go", "case g.is == want && want != gateShut:", "default:"),
	loosen("holder-ends-before-gate-shuts", "core/upkeep.go", " && n.awaitGateForEnd()", "").
		and("core/upkeep.go", "n.vouchForGate(next)", ""),
	loosen("later-instance-ends-before-gate-shuts", "core/standby.go", "!n.awaitGateForEnd()", "false").
		and("core/standby.go", "n.vouchForGate(next)", ""),
	loosen("guard-ends-before-gate-shuts", "guard/rules/ending.go", " && (!m.failed || m.gateAtRest())", "").
		and("guard/rules/ending.go", "GateShut: m.gateIsShut()", "GateShut: true"),
	loosen("shut-is-confirmed-unanswered", "guard/rules/gate.go", "case demoted || m.gateIsShut():", "case demoted || g.want == gateShut:"),
	loosen("failed-gate-stays-on-record", "core/gate.go", "(n.gate.shut || n.stopped(next.Holder.Instance))", "true"),
	loosen("failed-demotion-lifts-gate", "guard/rules/gate.go", "case !m.mayBeActive && !m.failed,", "case !m.mayBeActive || m.failed,"),
	loosen("gate-is-lifted-over-an-address", "guard/rules/gate.go", "Purge: heldBack &&", "Purge: false && heldBack &&"),
	loosen("gate-opens-over-a-stray-address", "sim/gate.go", "k.covers&^covers&h.addresses != 0", "false"),
	loosen("frozen-term-keeps-its-gate", "core/freeze.go", "next.Fencing.Watchdog, next.Fencing.Gate = 0, false", "next.Fencing.Watchdog = 0"),
	loosen("freeze-does-not-await-gate", "guard/rules/freeze.go", " || f.term != 0 && !m.gateAtRest()", ""),
	loosen("flush-is-ignored", "sim/gate.go", "g.answer(rules.GateFlushed{})", ""),
	loosen("gate-covers-earlier-instance", "record/term.go", "s.Fencing.Gate = s.Fencing.Gate && old.Fencing.Gate", ""),
	loosen("gate-replaces-proof", "core/fence.go", "case s.Node == n.cfg.Node || t.proven(s):", "case s.Node == n.cfg.Node || t.proven(s) || s.Fencing.Gate:"),

	loosen("stray-address-is-overlooked", "core/takeover.go", "n.mayHaveStrayAddress() &&", "false &&"),

	// The stack.
	loosen("gate-covers-a-new-disk", "core/takeover.go", "if n.gateIsOutdated() {", "if false {"),
	loosen("first-half-is-no-promotion", "core/takeover.go", "n.gate = true, t.number", "n.gate = part != AheadOfAddress, t.number"),
	loosen("address-comes-before-the-set-shrinks", "core/takeover.go",
		"!n.service.busy() && n.openToClients(t)", "!n.service.busy() && n.raiseAddress()"),

	// The holder's deadline.
	loosen("holder-counts-reads-from-reply", "core/tenure.go", "t.lockConfirmedAt = max(t.lockConfirmedAt, sent)", "t.lockConfirmedAt = n.now"),
	loosen("holder-counts-acks-from-reply", "core/heartbeat.go", "l.acked = seq, b.sent[seq%uint64(len(b.sent))]", "l.acked = seq, n.now"),
	loosen("others-wait-from-request", "core/view.go", "v.unchangedSince = n.now", "v.unchangedSince = sent"),
	loosen("no-margin-for-drift", "core/config.go", "return d - max(d/10, 25*time.Millisecond)", "return d"),
	loosen("majority-gets-the-lease", "core/deadline.go", "most+short(t.timings.FailoverTimeout)", "most+short(ttl)"),
	loosen("one-witness-is-a-majority", "core/deadline.go", "acked[len(ws)-quorum(len(ws))]", "acked[len(ws)-1]"),
	loosen("silent-witness-is-ignored", "core/deadline.go", "all+short(ttl))", "max(all, most)+short(ttl))"),
	loosen("grace-does-not-cap", "core/deadline.go", "deadline = min(deadline, t.lockConfirmedAt+short(ttl+t.timings.Grace))", ""),
	loosen("unsettled-uses-old-set", "core/deadline.go", "t.deadline = min(t.deadline, t.deadlineWith(c.Term.Witnesses))", ""),
	loosen("unsettled-uses-new-set", "core/deadline.go", "min(t.deadline, t.deadlineWith(c.Term.Witnesses))", "t.deadlineWith(c.Term.Witnesses)"),
	loosen("guard-does-not-confirm", "core/heartbeat.go", "n.etcd.awaitingGuard = n.newID()", ""),
	loosen("lock-retaken-without-rewrite", "sim/etcd.go",
		"\ts.Term, s.TermRev", `
		if c.Lock == record.TakeLock && old.Term.IsHeld() && old.Term.Number == c.Term.Number {
			s.Lock, e.lock = record.Lock{Node: c.Term.Holder.Node, Rev: s.TermRev, Leased: true}, l
			return nil
		}
		s.Term, s.TermRev`).
		and("core/view.go", "!c.Possible(s) {", "(!c.Possible(s) || c.Lock == record.TakeLock && s.Locked()) {"),

	// Witnesses.
	loosen("heartbeat-names-no-term", "core/heartbeat.go", "t == nil || e.Beat.Term < t.beats.firstTerm || e.Beat.Term > t.number", "t == nil").
		and("core/heartbeat.go", "Beat{Term: t.number,", "Beat{").
		and("core/witness.go", "\tswitch {\n\tcase b.Witness", "if v.Term != nil { b.Term = v.Term.Number }\nswitch {\ncase b.Witness"),
	loosen("heartbeat-names-unsettled-generation", "core/heartbeat.go", "\tn.dueOrWake(b.next)\n",
		"n.dueOrWake(b.next)\ngeneration := b.generation\nif c := n.etcd.pending; c != nil { generation = c.Term.Generation }\n").
		and("core/heartbeat.go", "Generation: b.generation,", "Generation: generation,"),
	loosen("ack-names-no-sequence-number", "core/heartbeat.go", "b, seq := &t.beats, e.Beat.Seq", "b, seq := &t.beats, t.beats.seq"),
	loosen("ack-names-no-instance", "core/witness.go", "\tcase b.Witness != n.cfg.Instance:\n", ""),
	loosen("acks-after-withdrawing", "core/witness.go", "\t\tn.stopAnswering(rec)\n", ""),
	// Refusing before an ending write has no mutant, because it is a second line of
	// defence: that write is decided only after the holder's deadline, which is final.
	loosen("restarted-witness-does-not-wait", "core/node.go", "n.witness.lastAck = now", "n.witness.lastAck = longAgo"),

	// How a term ends.
	loosen("released-after-failed-demotion", "core/upkeep.go", "\tif n.service.mayBeActive {\n", "if false {\n"),
	loosen("released-before-demotion", "core/tenure.go", "over := stopped || failed", "over := stopped || failed || true").
		and("core/upkeep.go", "\tif n.service.mayBeActive {\n", "if n.service.failures > 0 {\n"),
	loosen("one-withdrawal-too-few", "core/witness.go", "withdrawn >= count-quorum(count)+1", "withdrawn >= count-quorum(count)"),
	loosen("lone-witness-ends-early", "core/witness.go", "n.now >= silentSince+rec.Timings.LeaseTTL", "n.now >= silentSince+rec.Timings.LeaseTTL*2/3"),
	loosen("missing-lock-ends-the-term", "core/standby.go", "return v.unchangedSince + timings.LeaseTTL\n", "return v.unchangedSince\n"),
	loosen("bystander-ignores-grace", "core/standby.go", "timings.LeaseTTL + timings.Grace", "timings.LeaseTTL"),
	loosen("bystander-ignores-witnesses", "core/standby.go", "case len(v.Term.Witnesses) == 0:", "case len(v.Term.Witnesses) == 0 || timings.Grace == record.Unlimited:"),

	// Fencing and the address.
	loosen("failed-fence-counts", "core/fence.go", "if failure != \"\" {", "if false {"),
	loosen("watchdog-not-waited-for", "core/fence.go", "n.dueOrWake(seen+long(watchdog))", "n.dueOrWake(seen+watchdog/2)"),
	loosen("fence-wait-not-waited-for", "core/fence.go", "n.dueOrWake(seen+demotionWait(s))", "n.dueOrWake(seen + s.Fencing.Wait/2)"),
	loosen("failed-demotion-is-outwaited", "core/fence.go", "t == nil || candidate.CanFence", "true"),
	loosen("list-does-not-outlive-terms", "core/upkeep.go", "next.Release(t.why)", "next.Release(t.why)\nnext.Unproven = nil"),
	loosen("restart-counts-as-demotion", "core/service.go", "return knows && !n.service.mayBeActive", "return knows && !n.service.mayBeActive || instance != n.cfg.Instance"),
	loosen("no-probe", "core/probe.go", "p.order.Addresses == addresses && p.quiet >= quietRounds && recent", "recent || true"),
	loosen("any-release-spares-the-probe", "core/upkeep.go", "if t.raised {", "if true {"),
	loosen("kernel-lifetime-not-waited-for", "core/probe.go", "t.vacantSince+t.linger", "t.vacantSince+t.linger/3"),
	loosen("blind-probe-counts-as-quiet", "core/probe.go", "n.cfg.Probe && !p.latest.Blind", "n.cfg.Probe"),

	// Settings that change under a term.
	loosen("pinned-address-is-forgotten", "core/freeze.go", "RoleActive, n.cfg.Inherited.Pinned", "RoleActive, n.cfg.Addresses"),
	loosen("release-vouches-for-any-address", "core/probe.go", "\treturn t.Freed", "if t.Freed == \"\" { return \"\" }\nreturn \"192.0.2.100 192.0.2.101\""),
	loosen("gained-address-is-not-probed", "core/address.go", "if n.shownFree(t, gained) {", "if true {"),
	loosen("changed-cluster-hook-keeps-the-set", "core/cluster.go", "earned := m.earnedBy == hook", "earned := (m.earnedBy != \"\" || hook == \"\")"),
	loosen("changed-cluster-hook-is-not-run", "core/cluster.go", "len(m.names) == 0 || m.earnedBy == hook", "true"),
	loosen("slower-demotion-is-in-force-at-once", "core/demotion.go", "case n.cfg.Fencing.Wait <= n.demotion.wait:", "case true:"),
	loosen("any-node-shrinks-the-set-early", "core/election.go", "!n.mayInsistOnSync() && prev.IsInSync(n.cfg.Node)", "n.cfg.Takeover != record.TakeoverInSync"),

	// Hosts that misbehave.
	loosen("demotion-is-awaited-for-ever", "core/node.go", "\tn.watchHook()\n", ""),
	loosen("new-guard-goes-by-run_dir-alone", "sim/link.go", "\tp.startGuard()", "p.handover.MayBeActive = h.activeMark\np.startGuard()").
		and("core/orphan.go", "!o.MayBeActive && o.Demoted", "!o.MayBeActive"),
	loosen("ended-while-the-watchdog-is-fed", "core/demotion.go", "t.fedUntil = t.deadline", "t.fedUntil = 0").
		and("core/demotion.go", "\t\tt.expired = true\n", ""),
	loosen("refused-freeze-counts", "core/freeze.go", "= refused == \"\", refused,", "= true, refused,"),
	loosen("restart-with-the-address-on", "core/recovery.go", "if !n.restartRisksSync() {\n\t\treturn true", "if true {\nreturn true"),
	loosen("reopened-when-the-restart-ends", "core/recovery.go", "t.closed = n.restartRisksSync() && ", "t.closed = n.health(AsActive) != record.Fit && "),
	loosen("renewed-lock-counts-as-live", "core/wipe.go", "v.sent >= v.steadySince+", "v.sent >= v.regressedSince+"),

	// The in-sync set.
	loosen("hook-before-removal", "core/cluster.go", " && len(n.inSync(m)) == len(n.view.Term.InSync)", ""),
	loosen("added-before-hook", "core/cluster.go", "if m.upToDate(hook) && len(set)", "if len(set)"),
	loosen("address-before-shrinking", "core/takeover.go", "if !n.aloneInSync() {", "if !n.aloneInSync() && !n.hasAddress() {"),
	loosen("reachable-hook-before-shrinking", "core/takeover.go", "n.cfg.AddressBeforeHook || !n.hasAddress()", "n.cfg.AddressBeforeHook"),
	loosen("out-of-sync-may-stand", "core/election.go", "m.Takeover == record.TakeoverInSync && !s.Term.IsInSync(m.Node)", "false"),

	// Freezing and thawing.
	loosen("pinned-before-the-record-is-frozen", "core/freeze.go", "\tn.write(record.Change{Term: next})\n",
		"n.write(record.Change{Term: next})\nt.freeze, t.deadline = freeze{on: true, confirm: n.newID()}, Never\nn.tellDeadline(t.freeze.confirm)\n"),
	loosen("pinned-while-a-thaw-is-unsettled", "core/freeze.go", "t.expired || !n.settled() || ", "t.expired || ").
		and("core/freeze.go", "if n.mayThaw() &&", "if n.settled() && n.mayThaw() &&"),
	loosen("thawed-before-the-guard-confirms", "core/freeze.go", "n.etcd.awaitingGuard = n.newID()", ""),
	loosen("thawed-before-the-deadline-is-back", "core/freeze.go", "t.freeze, t.timings, n.gate = freeze{},", "t.timings, n.gate ="),
	loosen("thaw-leaves-the-watchdog-off", "guard/rules/freeze.go", "m.watched && m.mayBeActive && !m.armed", "false"),
	loosen("frozen-term-keeps-its-watchdog", "core/freeze.go", "next.Fencing.Watchdog, next.Fencing.Gate = 0, false", "next.Fencing.Gate = false"),
	loosen("witness-ends-a-frozen-term", "core/witness.go", "w == nil || n.view.Term.Frozen", "w == nil"),
	loosen("bystander-ends-a-frozen-term", "core/standby.go", "v.Locked() || v.Term.Frozen", "v.Locked()"),
	loosen("guard-ends-a-frozen-term", "core/orphan.go", "s.Term == nil || o.Frozen", "s.Term == nil"),
	loosen("frozen-holder-retires", "core/tenure.go", "t.phase == retiring || t.freeze.on:", "t.phase == retiring || t.freeze.on && n.health(AsActive) != record.Unfit:").
		and("core/tenure.go", "t.phase == serving && n.wantsFrozen():", "t.phase == serving && n.wantsFrozen() && !t.freeze.on:"),
	loosen("frozen-mark-outlives-the-boot", "sim/host.go", "\th.frozenMark = 0\n", ""),
	loosen("address-raised-before-the-record-is-read", "core/address.go", "n.tenure.phase != retiring && n.ownsRecord() && ", "n.tenure.phase != retiring && "),

	// The guard.
	loosen("guard-leaves-the-address-on", "guard/rules/machine.go", "\t}\n\tm.removeAddresses()", "}"),
	loosen("guard-waits-for-a-frozen-supervisor", "guard/rules/machine.go", "\t\tm.demoteSoon(\"its deadline passed\")", ""),
	loosen("hook-starts-past-the-deadline", "guard/rules/machine.go", "!m.ending.began() && m.hasTerm() && now < m.deadline.Until", "true"),
	loosen("promotion-without-a-mark", "guard/rules/freeze.go", "m.mayBeActive || promoting, m", "false && promoting, m"),
	loosen("promotion-without-the-watchdog", "guard/rules/job.go", "m.emit(ArmWatchdog{ID: m.await(j, arming)})", "m.emit(WriteMarks{ID: m.await(j, arming)})"),
	loosen("watchdog-fed-after-a-failed-demotion", "guard/rules/machine.go", "\tif m.armed {\n\t\treturn m.deadline.Until, false", "if m.failed { return core.Never, false }\nif m.armed {\nreturn m.deadline.Until, false"),
	loosen("guard-takes-a-failed-demotion-for-done", "guard/rules/job.go", "\tfirstFailure := !m.failed\n", "firstFailure := !m.failed\nif j.ID == 0 { err = nil }\n"),
	loosen("guard-demotes-a-frozen-service", "guard/rules/ending.go", "abandoned && m.freeze.term == 0", "abandoned"),
	loosen("replacement-forgets-a-thaw", "guard/rules/machine.go", "m.deadline.Frozen = h.Thawing", ""),

	// The pool, demands and shared data.
	loosen("room-is-not-confirmed", "core/takeover.go", "!n.awaitRoom(t) || ", ""),
	loosen("error-confirms-room", "core/placement.go", "confirmed: e.Fits,", "confirmed: e.Fits || e.Err != nil,"),
	loosen("demand-is-not-awaited", "core/election.go", "m.Takeover == record.TakeoverOnDemand && AwaitsDemand(s)", "false"),
	loosen("demand-proves-the-holder-stopped", "core/operator.go", "change.Term.Demanded = true", "change.Term.Demanded, change.Term.Unproven = true, nil"),
	loosen("data-is-not-awaited", "core/takeover.go", "!n.awaitData(t) || ", ""),
	loosen("failed-data-hook-counts", "core/data.go", "if failure == \"\" {", "if true {"),
	loosen("data-counts-from-the-end-of-the-hook", "core/data.go", "= h.offered, h.offeredSeq, 0", "= n.view.DataRev, n.view.Data.Seq, 0"),

	// A service that reports on its replication.
	loosen("lost-mode-is-ignored", "core/replica.go", "\tt.mode.forfeit()\n", ""),
	loosen("copy-in-doubt-is-trusted", "core/election.go", "case uncompared(s, m) &&", "case false &&"),
	loosen("copy-needs-no-peer", "core/replica.go", "return !compared", "return false && !compared"),
	loosen("copy-may-be-behind", "core/replica.go", "Compare(other.Copy.Extent) < 0", "Compare(other.Copy.Extent) < -1"),
	loosen("stalled-standby-is-waited-for", "core/cluster.go", " || n.hasStalled(s.node)", ""),

	// Moves.
	loosen("move-is-not-checked-again", "core/move.go", " && Refusal(&n.view.Snapshot, m, move.Force) == \"\"", ""),
	loosen("failback-does-not-wait", "core/move.go", "f.ready[i].since+n.cfg.FailbackAfter", "f.ready[i].since+n.cfg.FailbackAfter/2"),
	loosen("release-is-fenced", "core/upkeep.go", "next.Release(t.why)", "next.Release(t.why)\ndefer next.AddSuspect(record.Suspect{Peer: next.Holder, Term: next.Number})"),
}
