package main

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"time"

	"baton/internal/sim/lab"
	"baton/tests/harness"
	"baton/tests/postgresql/pglab"
)

// patroniConfig sets only what has no default, and what a patroniTuning adds.
// use_pg_rewind is on, as in Debian's template, since an old primary could not rejoin without it.
// vip-manager 1.0 speaks only etcd's v2 API, so Patroni must too: `etcd`, and not `etcd3`.
const patroniConfig = `scope: bench
name: %[1]s
restapi: {listen: "%[2]s:8008", connect_address: "%[2]s:8008"}
etcd: {hosts: "%[3]s"}
watchdog: {mode: "off"} # it would open the real machine's
bootstrap:
  dcs:
    {%[6]spostgresql: {use_pg_rewind: true}}
  initdb: [data-checksums, no-sync]
  pg_hba: [local all all trust, host all app all scram-sha-256, host all all all trust, host replication all all trust]
postgresql:
  listen: 0.0.0.0:5432
  connect_address: %[2]s:5432
  data_dir: %[4]s/data
  pgpass: %[4]s/pgpass
  bin_dir: %[5]s
  parameters: {unix_socket_directories: %[4]s}
  authentication:
    superuser: {username: postgres}
    replication: {username: replicator}
`

// patroniTuning is how Patroni and vip-manager differ from their defaults.
type patroniTuning struct {
	settings    string        // for bootstrap.dcs
	loop        time.Duration // its loop_wait: the leader renews its key this often
	synchronous bool
	addressArgs []string
}

var (
	// By default ttl is 30 s, and replication is asynchronous.
	patroniDefaults = patroniTuning{loop: 10 * time.Second}
	// These are the least values that Patroni's manual allows.
	patroniShortest = patroniTuning{
		settings: "ttl: 20, loop_wait: 1, retry_timeout: 3, synchronous_mode: true, ", loop: time.Second, synchronous: true,
		addressArgs: []string{"--interval", "100"},
	}
)

type patroni struct {
	*pglab.Cluster
	patroniTuning
}

func (tuning patroniTuning) setUp(t harness.T) database {
	need(t, "patroni", "patroni")
	need(t, "vip-manager", "vip-manager")
	p := patroni{databaseHosts(t), tuning}
	for _, n := range p.Nodes {
		n.Exempt("vip-manager makes no promise of one holder")
		// The socket's folder is the only one that belongs to postgres.
		p.Must(os.WriteFile(n.Path("patroni.yml"), fmt.Appendf(nil, patroniConfig,
			n.Name, n.Host.IP4, strings.Join(p.Etcd.Endpoints(), ","), n.Path("socket"), pglab.Bin, p.settings), 0o644))
		p.start(n)
	}
	return database{Cluster: p.Cluster, beat: p.loop, start: p.start, steady: p.steady, switchover: p.switchover}
}

func (p patroni) start(n *harness.Node) {
	server := p.AsOwner("patroni", n.Path("patroni.yml"))
	address := exec.Command("vip-manager", "--ip", p.Addresses[0].String(), "--netmask", "24", "--interface", lab.ServiceLink,
		"--trigger-key", "/service/bench/leader", "--trigger-value", n.Name,
		"--dcs-endpoints", "http://"+strings.Join(p.Etcd.Endpoints(), ",http://"))
	address.Args = append(address.Args, p.addressArgs...)
	env := []string{"PATH=" + os.Getenv("PATH"), "LC_ALL=C.UTF-8"} // no proxy, and no settings of their own
	server.Env, address.Env = env, env
	n.StartCommand(server)
	p.Background(n.Host, address, n.Path("vip-manager.log"))
}

// call asks the node's REST API, as patronictl does.
func (p patroni) call(n *harness.Node, method, path, body string) ([]byte, error) {
	request, err := http.NewRequest(method, fmt.Sprintf("http://%s:8008%s", n.Host.IP4, path), strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	client := http.Client{Transport: &http.Transport{DialContext: p.Operator.Dial, DisableKeepAlives: true}, Timeout: time.Minute}
	response, err := client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(io.LimitReader(response.Body, 1<<20))
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s %s on %s: %s: %s", method, path, n, response.Status, answer)
	}
	return answer, err
}

func (p patroni) steady() (leader *harness.Node) {
	p.Wait("a leader with the address, and every replica streaming", func() bool {
		time.Sleep(500 * time.Millisecond)
		var cluster struct {
			Members []struct {
				Name, Role, State string
				Timeline          int
			}
		}
		holders := p.History().Holders(p.Addresses[0])
		if len(holders) != 1 {
			return false
		}
		leader = p.Node(holders[0])
		answer, err := p.call(leader, http.MethodGet, "/cluster", "")
		if err != nil || json.Unmarshal(answer, &cluster) != nil || len(cluster.Members) != len(p.Nodes) {
			return false
		}
		hasSuccessor := !p.synchronous
		for _, m := range cluster.Members {
			hasSuccessor = hasSuccessor || m.Role == "sync_standby"
			if m.State != "running" || m.Timeline != cluster.Members[0].Timeline || (m.Role == "leader") != (m.Name == leader.Name) {
				return false
			}
		}
		streaming := p.TrySQL(leader, "select count(*) from pg_stat_replication where state = 'streaming'")
		return hasSuccessor && strings.TrimSpace(streaming.Stdout) == strconv.Itoa(len(p.Nodes)-1)
	})
	return leader
}

func (p patroni) switchover(from, to *harness.Node) {
	_, err := p.call(from, http.MethodPost, "/switchover", fmt.Sprintf(`{"leader": %q, "candidate": %q}`, from.Name, to.Name))
	p.Must(err)
}
