//go:build system

package tests

import (
	"crypto/tls"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/net/dns/dnsmessage"

	"baton/internal/record"
	"baton/internal/sim/lab"
	"baton/tests/harness"
)

func needProgram(t *testing.T, name string) string {
	path, err := exec.LookPath(name)
	if err != nil {
		harness.Unavailable(t, err)
	}
	return path
}

func TestSystemEtcdGrantsALongerLease(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Settings: leaseRuleOnly(),
		Etcd: lab.EtcdOptions{Binary: needProgram(t, "etcd"), Args: []string{"--election-timeout=5000"}}})
	active := g.WaitSteady()
	wantEtcdRefusal(t, active.Run("check", "--online"), 0, "no lease shorter than 8s")
	reply, err := g.EtcdClient().Get(g.Context(), harness.Key("term"))
	g.Must(err)
	var term record.Term
	g.Must(json.Unmarshal(reply.Kvs[0].Value, &term))
	if term.Timings.LeaseTTL != 8*time.Second {
		t.Errorf("the first term reckons with a lease of %v", term.Timings.LeaseTTL)
	}
	etcd := g.Etcd.Members[0].Host
	g.Must(etcd.Freeze())
	g.Stays(harness.LeaseTTL*3/2, "the active serves beyond lease_ttl", active.Holds)
	g.Must(etcd.Thaw())
	waitStatusWarning(g, "no lease shorter than 8s")
	wantCleanHandover(t, g, active)
}

func TestSystemEtcdWithSlowDisks(t *testing.T) {
	t.Parallel()
	slow := filepath.Join(t.TempDir(), "slow-etcd")
	script := fmt.Sprintf("#!/bin/sh\nexec %s -f --seccomp-bpf -o /dev/null -e trace=fdatasync -e inject=fdatasync:delay_enter=500000 %s \"$@\"\n",
		needProgram(t, "strace"), needProgram(t, "etcd"))
	if err := os.WriteFile(slow, []byte(script), 0o755); err != nil {
		t.Fatal(err)
	}
	g := harness.New(t, harness.Options{DefaultTimings: true, Etcd: lab.EtcdOptions{Binary: slow, Fsync: true}})
	first := g.WaitSteady()
	first.PowerOff()
	next := g.WaitSuccessor(first)
	g.Stays(5*time.Second, "the successor serves", next.Holds)
	for _, n := range g.Nodes {
		if log := n.Log(); strings.Contains(log, "endpoint is down") || strings.Contains(log, "connection closed") {
			t.Errorf("%s gave up its link to a member that was only slow", n)
		}
	}
}

func TestSystemEtcdBehindGRPCProxy(t *testing.T) {
	t.Parallel()
	binary := needProgram(t, "etcd")
	g := harness.New(t, harness.Options{Nodes: 2, Manual: true, Settings: leaseRuleOnly(), Etcd: lab.EtcdOptions{Binary: binary}})
	var endpoints []string
	for _, name := range []string{"proxy1", "proxy2"} {
		host := g.AddHost(name)
		endpoint := host.IP4.String() + ":2379"
		cmd := exec.Command(binary, "grpc-proxy", "start", "--endpoints", g.Etcd.Endpoints()[0], "--listen-addr", endpoint, "--data-dir", filepath.Join(g.Dir, name))
		cmd.Env = []string{}
		g.Background(host, cmd, filepath.Join(g.Dir, name+".log"))
		endpoints = append(endpoints, endpoint)
	}
	g.Set(harness.Settings{"etcd.endpoints": endpoints})
	g.Start()
	active := g.WaitSteady()
	wantEtcdRefusal(t, active.Run("check", "--online"), 0, "ok:")
	etcd := g.EtcdClient()
	lock := waitLockOf(t, g, etcd, active)
	g.Undisturbed(3*harness.LeaseTTL, nil)
	if now := waitLockOf(t, g, etcd, active); now.ModRevision != lock.ModRevision {
		t.Error("the lock's lease was not renewed")
	}
	active.PowerOff()
	g.WaitSuccessor(active)
}

// serveName answers every question for an IPv4 address with the same ones.
func serveName(t *testing.T, g *harness.Group, host *lab.Host, addresses ...netip.Addr) {
	var conn net.PacketConn
	g.Must(host.NS.Do(func() (err error) {
		conn, err = net.ListenPacket("udp", host.IP4.String()+":53")
		return err
	}))
	t.Cleanup(func() { conn.Close() })
	go func() {
		for buf := make([]byte, 1500); ; {
			n, from, err := conn.ReadFrom(buf)
			var m dnsmessage.Message
			if err != nil || m.Unpack(buf[:n]) != nil {
				return
			}
			m.Response, m.RecursionAvailable, m.Additionals = true, true, nil
			for _, a := range addresses {
				if q := m.Questions[0]; q.Type == dnsmessage.TypeA {
					m.Answers = append(m.Answers, dnsmessage.Resource{
						Header: dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class}, Body: &dnsmessage.AResource{A: a.As4()}})
				}
			}
			answer, _ := m.Pack()
			_, _ = conn.WriteTo(answer, from)
		}
	}()
}

// withNameServers gives cmd a resolv.conf of its own, in a mount namespace of its own.
func withNameServers(t *testing.T, g *harness.Group, cmd *exec.Cmd, servers ...*lab.Host) *exec.Cmd {
	file, err := os.CreateTemp(g.Dir, "resolv")
	g.Must(err)
	defer file.Close()
	for _, server := range servers {
		fmt.Fprintln(file, "nameserver", server.IP4)
	}
	cmd.Args = append([]string{"unshare", "--mount", "sh", "-c", `mount --bind "$0" /etc/resolv.conf && exec "$@"`, file.Name(), cmd.Path}, cmd.Args[1:]...)
	cmd.Path = needProgram(t, "unshare")
	return cmd
}

func TestSystemEtcdNameWithASilentNameServer(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1})
	g.WaitSteady()
	silent, working := g.AddHost("dns1"), g.AddHost("dns2")
	g.Must(silent.Cut())
	serveName(t, g, working, g.Etcd.Members[0].Host.IP4)
	for _, args := range [][]string{{"status"}, {"pause", "--timeout", "25s"}, {"resume"}, {"leader"}} {
		cmd := g.Command(append(args, "--endpoints", "etcd.test:2379")...)
		wantEtcdRefusal(t, g.Exec(g.Operator, withNameServers(t, g, cmd, silent, working)), 0, "")
	}
}

func TestSystemEtcdNameOfSeveralEtcds(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{EtcdMembers: harness.None, Manual: true, Settings: harness.Settings{"etcd.endpoints": "etcd.test:2379"}})
	var addresses []netip.Addr
	for i := range g.Nodes {
		host := g.AddHost(fmt.Sprint("lone", i))
		startLoneEtcd(g, host)
		addresses = append(addresses, host.IP4)
	}
	g.Undisturbed(harness.LeaseTTL, func() {
		for i, n := range g.Nodes {
			server := g.AddHost(fmt.Sprint("dns", i))
			serveName(t, g, server, addresses[i], addresses[(i+1)%3], addresses[(i+2)%3])
			n.StartCommand(withNameServers(t, g, n.Command("run", "-c", n.ConfigFile), server))
			g.WaitLog(n, "do not share one store")
			wantEtcdRefusal(t, g.Exec(n.Host, withNameServers(t, g, n.Command("check", "--online", "-c", n.ConfigFile), server)), 1, "do not share one store")
		}
	})
}

func TestSystemEtcdNameLeadsFirstToAStray(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, EtcdMembers: 2, Manual: true})
	a, stray, server := g.Nodes[0], g.AddHost("stray"), g.AddHost("dns")
	startLoneEtcd(g, stray)
	serveName(t, g, server, stray.IP4, g.Etcd.Members[0].Host.IP4, g.Etcd.Members[1].Host.IP4)
	a.Set(harness.Settings{"etcd.endpoints": "etcd.test:2379"})
	a.StartCommand(withNameServers(t, g, a.Command("run", "-c", a.ConfigFile), server))
	g.WaitLog(a, "do not share one store")
	g.WaitActive(a)
}

// TestSystemEtcdChangesItsCA follows the steps in docs/etcd.md.
func TestSystemEtcdChangesItsCA(t *testing.T) {
	t.Parallel()
	binary := needProgram(t, "etcd")
	g := harness.New(t, harness.Options{Nodes: 2, EtcdMembers: harness.None, Manual: true, Settings: harness.Settings{"lease_ttl": "15s", "failover_timeout": "5s"}})
	hosts := []*lab.Host{g.AddHost("e0"), g.AddHost("e1"), g.AddHost("e2")}
	var endpoints, peers []string
	for _, h := range hosts {
		endpoints, peers = append(endpoints, fmt.Sprintf("https://%s:2379", h.IP4)), append(peers, fmt.Sprintf("%s=https://%s:2380", h.Name, h.IP4))
	}
	trusted, own := filepath.Join(g.Dir, "ca.pem"), filepath.Join(g.Dir, "client")
	trust := func(cas ...*tls.Certificate) {
		var text []byte
		for _, ca := range cas {
			text = append(text, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: ca.Leaf.Raw})...)
		}
		g.Must(os.WriteFile(trusted+".new", text, 0o644), os.Rename(trusted+".new", trusted))
	}
	issue := func(ca *tls.Certificate) {
		mountCertificate(g, own, ca, issueCertificate(g, ca, "baton"))
		for _, h := range hosts {
			mountCertificate(g, filepath.Join(g.Dir, h.Name), ca, issueCertificate(g, ca, h.Name, h.IP4.AsSlice()))
		}
	}
	processes := make([]*lab.Process, len(hosts))
	start := func(i int) {
		h := hosts[i]
		files, peer := filepath.Join(g.Dir, h.Name), fmt.Sprintf("https://%s:2380", h.IP4)
		cmd := exec.Command(binary, "--name", h.Name, "--data-dir", files+".data", "--initial-cluster", strings.Join(peers, ","),
			"--listen-client-urls", endpoints[i], "--advertise-client-urls", endpoints[i], "--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer,
			"--client-cert-auth", "--trusted-ca-file", trusted, "--cert-file", files+"/cert", "--key-file", files+"/key",
			"--peer-client-cert-auth", "--peer-trusted-ca-file", trusted, "--peer-cert-file", files+"/cert", "--peer-key-file", files+"/key")
		cmd.Env = []string{}
		processes[i] = g.Background(h, cmd, files+".log")
	}
	waitCheck := func() {
		g.Wait("check --online to pass", func() bool { return g.Nodes[0].Run("check", "--online").Code == 0 })
	}
	restartEach := func() {
		for i, p := range processes {
			g.Must(p.Signal(syscall.SIGTERM))
			g.Wait("the member to stop", func() bool { return !p.Running() })
			start(i)
			waitCheck()
		}
	}
	settings := harness.Settings{"etcd.endpoints": endpoints, "etcd.tls.ca": trusted, "etcd.tls.cert": own + "/cert", "etcd.tls.key": own + "/key"}
	g.Set(settings)
	g.SetOperator(settings)
	oldCA, newCA := issueCertificate(g, nil, "old CA"), issueCertificate(g, nil, "new CA")
	trust(oldCA)
	issue(oldCA)
	for i := range hosts {
		start(i)
	}
	waitCheck()
	g.Start()
	active := g.WaitSteady()

	g.Undisturbed(0, func() {
		trust(oldCA, newCA)
		restartEach()
		issue(newCA)
		waitCheck()
		restartEach()
		trust(newCA)
		restartEach()
	})
	wantCleanHandover(t, g, active)
}
