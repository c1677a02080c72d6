//go:build long || system

package tests

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"baton/internal/config"
	"baton/internal/etcdmember/certs"
	"baton/internal/sim/lab"
	"baton/lease/embedded"
	"baton/tests/harness"
)

// outsideEtcd is one member, on a host of its own, whose tokens expire after two seconds.
type outsideEtcd struct {
	g       *harness.Group
	host    *lab.Host
	program string // empty: the version that baton links
}

func newOutsideEtcd(t *testing.T, program string) *outsideEtcd {
	g := harness.New(t, harness.Options{Nodes: 2, EtcdMembers: harness.None, Manual: true, Settings: harness.RoomyTimings()})
	return &outsideEtcd{g, g.AddHost("etcd"), program}
}

func (e *outsideEtcd) address() string { return e.host.IP4.String() + ":2379" }

// start requires client certificates if tls is set.
func (e *outsideEtcd) start(tls *embedded.TLS) (stop func()) {
	cfg := embedded.Config{
		DataDir: filepath.Join(e.g.Dir, "etcd"), ClientURL: "http://" + e.address(), PeerURL: "http://127.0.0.1:2380",
		TLS: tls, TokenTTL: 2 * time.Second, NoSync: true,
		BcryptCost: 4, // the guard has two seconds to log in, beside every poll of the status
	}
	var flags []string
	if tls != nil {
		cfg.ClientURL = "https://" + e.address()
		flags = []string{"--client-cert-auth", "--trusted-ca-file", tls.CA, "--cert-file", tls.Cert, "--key-file", tls.Key}
	}
	cmd, err := lab.EmbeddedEtcdCommand(cfg)
	e.g.Must(err)
	if e.program != "" {
		cmd = exec.Command(e.program, append(flags, "--data-dir", cfg.DataDir, "--auth-token-ttl", "2", "--bcrypt-cost", "4", "--unsafe-no-fsync",
			"--listen-client-urls", cfg.ClientURL, "--advertise-client-urls", cfg.ClientURL, "--listen-peer-urls", cfg.PeerURL)...)
		cmd.Env = []string{}
	}
	process := e.g.Background(e.host, cmd, cfg.DataDir+".log")
	return func() { e.g.Must(process.Signal(syscall.SIGKILL)); <-process.Done() }
}

func (e *outsideEtcd) configure(settings harness.Settings) {
	settings["etcd.endpoints"] = e.address()
	e.g.Set(settings)
	e.g.SetOperator(settings)
}

// requireLogin makes the role that docs/etcd.md describes.
func (e *outsideEtcd) requireLogin(password string) {
	client, err := lab.EtcdClient(e.g.Operator, e.address())
	e.g.Must(err)
	defer client.Close()
	ctx := e.g.Context()
	e.g.Wait("etcd to serve", func() bool {
		ctx, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		_, err := client.Get(ctx, "ready")
		return err == nil
	})
	for _, name := range []string{"root", "baton"} {
		_, userErr := client.UserAdd(ctx, name, password)
		_, roleErr := client.RoleAdd(ctx, name)
		_, grantErr := client.UserGrantRole(ctx, name, name)
		e.g.Must(userErr, roleErr, grantErr)
	}
	_, grantErr := client.RoleGrantPermission(ctx, "baton", "/baton/", "/baton0", clientv3.PermissionType(clientv3.PermReadWrite))
	_, err = client.AuthEnable(ctx)
	e.g.Must(grantErr, err)
}

func TestOutsideEtcdWithAPassword(t *testing.T) { t.Parallel(); testEtcdPassword(t, "") }

func testEtcdPassword(t *testing.T, program string) {
	const right, wrong, refused, outage = "right-secret", "wrong-secret", "wrong user name or password", "cannot reach etcd"
	e := newOutsideEtcd(t, program)
	g, a := e.g, e.g.Nodes[0]
	stop := e.start(nil)
	e.requireLogin(right)
	file := filepath.Join(g.Dir, "password")
	setPassword := func(password string) {
		g.Must(os.WriteFile(file+".new", []byte(password+"\n"), 0o600), os.Rename(file+".new", file))
	}
	e.configure(harness.Settings{"etcd.username": "baton", "etcd.password_file": file})
	// A busy machine can time a login out, which is an outage as far as anyone can tell.
	waitSaid := func(want, not string, args ...string) {
		g.Wait(args[0]+" to say "+want, func() bool {
			r := g.Run(args...)
			return r.Code == 1 && strings.Contains(r.Stdout+r.Stderr, want) && !strings.Contains(r.Stdout+r.Stderr, not)
		})
	}

	setPassword(wrong)
	g.Start()
	g.WaitLog(a, refused)
	waitSaid(refused, outage, "status")
	waitSaid(refused, outage, "check", "--online")

	setPassword(right)
	active := g.WaitSteady()
	waitSaid("grant the user's role", outage, "status", "--set", "etcd.prefix=/other")
	standby := g.Others(active)[0]
	standby.Freeze() // any use would prolong its token
	time.Sleep(4 * time.Second)
	standby.Thaw()
	g.WaitSteady()
	for _, command := range []string{"check --online", "etcd members", "pause", "resume", "switchover", "leader", "history"} {
		g.MustRun(strings.Fields(command)...)
	}
	active = g.WaitSteady()
	active.Kill(harness.Supervisor) // the guard logs in too
	g.WaitSuccessor(active)
	if fences := g.Hooks().Of(harness.TriggerFence); len(fences) > 0 {
		t.Errorf("the guard's word did not arrive: %v", fences)
	}

	stop()
	waitSaid("connection refused", refused, "status")
	waitSaid("connection refused", refused, "check", "--online")
	g.WaitLog(g.Others(active)[0], "connection refused")
	if strings.Contains(active.Log()+g.Others(active)[0].Log(), "-secret") {
		t.Error("a password is in the log")
	}
}

func TestOutsideEtcdWithMutualTLS(t *testing.T) { t.Parallel(); testEtcdMutualTLS(t, "") }

func testEtcdMutualTLS(t *testing.T, program string) {
	e := newOutsideEtcd(t, program)
	g, link := e.g, filepath.Join(e.g.Dir, "tls")
	issue := func(ca, name, host string) string {
		authority, _, err := certs.Open(filepath.Join(g.Dir, ca), "test")
		g.Must(err)
		_, _, err = authority.Issue(name, host, config.TLS{CA: "ca", Cert: "cert", Key: "key"})
		g.Must(err)
		return filepath.Join(g.Dir, ca, name)
	}
	serve := func(ca string) (stop func()) {
		dir := issue(ca, "etcd", e.host.IP4.String())
		return e.start(&embedded.TLS{CA: dir + "/ca", Cert: dir + "/cert", Key: dir + "/key"})
	}
	install := func(ca, name string) {
		g.Must(os.Symlink(issue(ca, name, ""), link+".new"), os.Rename(link+".new", link))
	}
	e.configure(harness.Settings{"etcd.tls.ca": link + "/ca", "etcd.tls.cert": link + "/cert", "etcd.tls.key": link + "/key"})
	install("first", "client")
	stop := serve("first")
	g.Start()
	active := g.WaitSteady()

	stranger := issue("second", "stranger", "")
	wantEtcdRefusal(t, g.Run("check", "--online", "--set", "etcd.tls.cert="+stranger+"/cert", "--set", "etcd.tls.key="+stranger+"/key"), 1, "check etcd.tls.cert")
	wantEtcdRefusal(t, g.Run("status", "--set", "etcd.tls.ca="+stranger+"/ca"), 1, "check etcd.tls.ca")

	for _, ca := range []string{"first", "second"} { // a renewed certificate, then a new CA
		mark := len(active.Log())
		g.Undisturbed(0, func() {
			install(ca, "renewed")
			stop()
			g.Wait("the outage to show", func() bool { return strings.Contains(active.Log()[mark:], "endpoint is down") })
			stop = serve(ca)
			g.Wait("the active node to reconnect", func() bool { return strings.Contains(active.Log()[mark:], "endpoint is back") })
			g.WaitSteady()
		})
	}
	wantCleanHandover(t, g, active)
}
