// Command bench deals the same faults to baton and to its rivals, on network namespaces, and prints what
// a client saw as Markdown. docs/benchmark.md has the figures and the method; -h lists the flags and the rows.
//
// The exit status is 1 if a row could not be measured or baton had two holders. A missed target shows only
// in the table. Targets for an outage are judged on the median, and those for two holders on the worst round.
// HARNESS_BINARY names a binary to measure in place of a fresh build. TMPDIR holds etcd's data, so it must be on a disk.
//
// To add a row, call register from the init function of a new file. rows.go has rows that pair a fault
// with a contender, and idle.go one that reports other figures.
//
// # Details of the method
//
// A round waits until one node serves, the other is ready and the client has an answer. It sleeps for one
// heartbeat and a random part of another, and strikes the active. The fault is mended when the other node
// answers, or -hold later for a partition, a kill of all processes or a freeze. A power-off silences the link,
// ends the processes and removes the addresses. A partition drops all packets, and leaves the carrier.
//
// In the gate rows, a hook creates a file when its server is active, and the demotion removes it. Each reply
// names its host, and says whether the file was there. Further clients ask each host's own address, over UDP
// and over one TCP connection. In the soak, two clients ask the floating address every 10 ms, one over UDP and
// one with a new TCP connection each time. A reset, or no reply from an active server, is a refusal.
//
// Between the rounds that kill the service, both nodes are restarted in turn. baton would otherwise take the
// kills for flapping. vrrp_track_process needs the kernel's process connector, which answers only in a
// machine's first network namespace. So that comparison runs in an emulated guest with one core, whose clock
// counts a nanosecond for each instruction, and with etcd's data in memory.
//
// A PostgreSQL round begins when both standbys stream, after a random part of the contender's cycle: 10 s
// for Patroni's defaults, and otherwise 1 s. The postmaster is killed at most every 11 s, so that each restart
// in place counts as good. Patroni has use_pg_rewind, as in Debian's template, and no watchdog. vip-manager 1.0.2
// speaks only etcd's v2 API, so etcd runs with --enable-v2 for both contenders.
//
// A power-off round beside Pacemaker fails unless the fence agent has switched the dead host's outlet off.
// From the second round on, the struck host is also Pacemaker's designated controller. Each Pacemaker host has its
// own host name, /run, /dev/shm and state folders. It cannot reach a watchdog or sysrq, nor reboot.
//
// The default warm-up outlasts the two minutes after which Go collects garbage in an idle process. Each node runs
// its own copy of the binary, as on a real host. USS would fall if the guard touched more of that binary's pages,
// so it has no target. etcd's writes are the growth of the leader's raft index, and of the revision.
//
// Many services rest for 8 s once each has an active and two spare nodes, and are then measured for 20 s. The
// figures are the mean of the hosts. After a power-off among 100, a client probes each lost address every 25 ms.
package main
