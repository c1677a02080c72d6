// Package guard is baton's second process, and the supervisor's link to it. The
// guard knows each service's deadline and runs its role hooks. So if the
// supervisor dies or freezes, the address still comes off in time and the service
// is demoted; and if the guard does, the supervisor replaces it.
//
// The guard is the same program, started again. Importing this package is
// enough: its init takes the process over before main runs.
//
// The guard ignores SIGTERM, SIGINT and SIGHUP, and ends when its supervisor has. A baton that starts
// meanwhile waits for it, and so does a baton that is PID 1, for up to 60 s. Extensions of the deadline
// reach it through shared memory, so it sleeps through them.
//
// # Time limits on the way to a demotion
//
// A disk, a name server or a child can hang for ever. So each call has a limit, which something other
// than that call enforces.
//
//   - Taking the address off (netlink): 1 s; in the guard 0.75 s. Enforced by the process that calls.
//     Then: the demotion goes ahead. The term is not released while the address may be on.
//   - Killing the running hook: 5 s, and 5 s more just before the demotion. Enforced by the guard.
//     Then: the demotion runs, but has failed while that hook lives.
//   - Looking in run_dir for hooks of a guard that died: 1 s. Enforced by the new guard. Then: the
//     demotion runs, but has failed. Once a guard has looked, it need not again.
//   - Recording the demotion in run_dir: 1 s. Enforced by the guard. Then: it runs unrecorded.
//   - Starting and running the demotion: its timeout. Enforced by the guard. Then: it has failed, and
//     self_fence runs.
//   - Stopping a step: its timeout; 5.5 s more if it cannot be killed. Enforced by the guard. Then: the
//     demotion has failed. The steps above it are left alone.
//   - The guard's report of the demotion: its timeout, those of the steps, and 7 s. Enforced by the
//     supervisor. Then: it has failed. The node ends its term, and the watchdog is fed no more.
//   - Removing the mark from run_dir: 0.25 s. Enforced by the guard. Then: the demotion counts. The
//     next baton may demote once more.
//   - Lifting the gate: 0.75 s. Enforced by the guard. Then: the demotion counts. The ports stay shut
//     while the guard tries again.
//   - Shutting the gate: three tries of 0.75 s; lease_ttl in all. Enforced by the guard; the
//     supervisor. Then: the gate is erased from the record, and the term ends.
//   - Stopping the watchdog: 2 s. Enforced by the guard. Then: the demotion counts, and the watchdog
//     may reset the host.
//   - Any other stall of the guard: 5 s after a ping. One is sent with each hook, and else every 10 s.
//     Enforced by the supervisor. Then: the guard is killed and replaced.
//   - The end of a killed guard: 1 s. Enforced by the supervisor. Then: the new guard starts beside it.
//   - Starting a guard: 5 s, or three guards in a row that hang. Enforced by the supervisor. Then: the
//     supervisor demotes by itself, and exits.
//   - Any stall of the supervisor: the deadline. Enforced by the guard. Then: heartbeats have stopped.
//     The guard takes the address off and demotes.
//   - Telling etcd of a dead supervisor, with its TLS files, password file and name lookups: 2.25 s.
//     Enforced by the guard. Then: the others wait for their timeouts.
//   - Writing the log: never waited for; 1 s at the exit. Enforced by both. Then: lines are dropped,
//     and counted.
//   - Closing the locks and the socket in run_dir: 2 s each. Enforced by both. Then: the process exits.
//
// # Time limits on other uses of run_dir
//
//   - Writing the mark before become_active: 5 s. Then: the hook has failed, and is not run.
//   - Recording a step before its start: 5 s. Then: the start has failed, and is not run.
//   - Writing the mark for a pause: 2 s. Then: baton pause fails, and the service runs on.
//   - Removing that mark at baton resume: 0.25 s; with a watchdog or gate 2 s. Then: the service runs
//     on; with a watchdog or gate the node retires.
//   - Taking the host lock at the start: none. Then: baton logs waiting for run_dir while that is full,
//     read-only or hung. Until then the node is no member, and runs no embedded etcd.
//
// A running baton needs nothing from run_dir to demote. The next one learns there that the service was
// left active or frozen. If run_dir is lost during a pause, the pinned addresses tell it so instead.
package guard
