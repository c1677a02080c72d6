//go:build system

package packaging

import (
	"fmt"
	"math/rand/v2"
	"os"
	"regexp"
	"strings"
	"testing"
)

// nginxSetUp returns the commands of the example's page, for a host that has the packages and no editor.
func nginxSetUp(t *testing.T, prefix string) string {
	page, err := os.ReadFile(repo + "/examples/nginx/README.md")
	if err != nil {
		t.Fatal(err)
	}
	block := regexp.MustCompile("(?s)```sh\napt-get install [^\n]*\n(.*?)```").FindSubmatch(page)
	if block == nil {
		t.Fatal("the page has no set-up")
	}
	// The long timeout keeps a loaded machine from causing a transition of its own.
	edit := `sed -i -e 's/, 192.0.2.2[23]:2379//g; s/192.0.2./` + prefix + `/' -e '$a failover_timeout: 20s'`
	return strings.Replace(string(block[1]), "editor", edit, 1)
}

func TestSystemNginxExample(t *testing.T) {
	t.Parallel()
	prefix := fmt.Sprintf("10.215.%d.", rand.IntN(256))
	image, network := importImage(t, "nginx"), newNetwork(t, "--subnet", prefix+"0/24")
	etcd := uniqueName()
	run(t, "docker", "run", "--detach", "--name", etcd, "--network", network, "--ip", prefix+"21", "--tmpfs", "/data", image,
		"etcd", "--data-dir", "/data/etcd", "--listen-client-urls", "http://"+prefix+"21:2379", "--advertise-client-urls", "http://"+prefix+"21:2379")
	undo(t, "docker", "rm", "--force", etcd)
	page := "timeout 2 wget -qO- http://" + prefix + "100/"
	host := func(name string) machine {
		m := newMachine(t, image, network, "--hostname", name)
		run(t, "docker", "cp", repo+"/examples", m.name+":/")
		m.expect("dpkg -i /baton.deb; echo served-by-" + name + " >/var/www/html/index.html; systemctl enable --now nginx")
		return m
	}
	a, b := host("a"), host("b")
	const (
		nginx        = "systemctl show -p ActiveState nginx"
		mainPID      = "systemctl show -P MainPID nginx"
		lastTakeover = "journalctl -u baton | grep to=taking_over | tail -n 1"
		stopped      = "ActiveState=inactive"
	)
	awaitReady := func(standby machine) { standby.await("baton status --json", `"failures_tolerated": 1`) }

	t.Log("check tells what the set-up is for")
	a.expect("baton check -c /examples/nginx/baton.yaml --set vip.addresses="+prefix+"100", "starts at boot", "the user baton may not start", "add After=nginx.service")

	t.Log("start")
	a.await("wget -qO- http://"+prefix+"21:2379/health", `{"health":"true"`)
	a.expect(nginxSetUp(t, prefix))
	if out := a.expect("baton check", "waits 15s"); strings.Contains(out, "nginx.service") {
		t.Errorf("check still finds fault with the unit:\n%s", out)
	}
	b.await(page, "served-by-a")
	b.expect(nginxSetUp(t, prefix))
	awaitReady(b)
	b.expect(nginx, stopped)

	t.Log("found running on a standby")
	b.expect("systemctl stop baton; systemctl start nginx baton")
	b.await(nginx, stopped)
	awaitReady(b)

	t.Log("a reload moves nothing; a killed nginx is restarted, and then the role moves")
	pid := a.expect(mainPID)
	a.expect("systemctl reload nginx; baton ping --active; kill -KILL " + pid)
	a.await(`systemctl is-active nginx && [ "$(`+mainPID+`)" != `+pid+" ] && echo restarted", "restarted")
	b.await(page, "served-by-a")
	// With the broken file it moves even if so much time has passed that another restart is due.
	a.expect("echo broken >/etc/nginx/conf.d/broken.conf; systemctl kill --signal KILL nginx")
	a.await(page, "served-by-b")
	a.expectFailure("pidof nginx")
	a.expect("rm /etc/nginx/conf.d/broken.conf; baton history", "unit nginx.service is")
	awaitReady(a)

	t.Log("a planned stop, while baton's unit is ordered after nginx's")
	b.expect("systemctl stop baton; systemctl show -p Result baton; "+nginx, "Result=success", stopped)
	b.await(page, "served-by-a")
	a.await(lastTakeover, "released: baton was told to stop")
	b.expect("systemctl start baton")
	awaitReady(b)

	t.Log("the supervisor is killed, and stays away")
	a.expect("printf '[Service]\\nRestart=no\\n' >/etc/systemd/system/baton.service.d/once.conf; systemctl daemon-reload; systemctl kill --kill-whom main --signal KILL baton")
	a.await(page, "served-by-b")
	a.expect(nginx, stopped)

	t.Log("without the rule, the start is refused and the role returns")
	a.expect("mv /etc/polkit-1/rules.d/baton.rules /root/; systemctl restart polkit; systemctl start baton")
	awaitReady(a)
	a.expectFailure("baton switchover --to a")
	a.await("baton history", "the user baton may not start nginx.service")
	a.await(page, "served-by-b")
	a.expect(nginx, stopped)
	a.expectFailure("/usr/bin/setpriv --reuid baton --regid baton --clear-groups baton check", "may not stop nginx.service", "org.freedesktop.systemd1.manage-units")
	a.expect("mv /root/baton.rules /etc/polkit-1/rules.d/; systemctl restart polkit baton")
	awaitReady(a)

	t.Log("a host that shuts down hands over")
	b.shutDown("poweroff")
	a.await(page, "served-by-a")
	a.await(lastTakeover, "released: baton was told to stop")
}
