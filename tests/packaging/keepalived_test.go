//go:build system

package packaging

import (
	"os"
	"regexp"
	"strings"
	"time"

	"baton/internal/status"
)

// keepalivedFiles writes this machine's keepalived, with its unit and libraries, as a tar stream.
const keepalivedFiles = `{ echo /usr/sbin/keepalived; echo /lib/systemd/system/keepalived.service; ldd /usr/sbin/keepalived | grep -oP '=> \K/\S+'; } |
	sed -E 's|^/(usr/)?|usr/|' | tar -ch -C / -T -`

// followKeepalived runs the page's file under a real keepalived, and then types the page's commands.
func followKeepalived(s *site) {
	const page = "tutorial-keepalived.md"
	a, b, c := s.addHost("a"), s.addHost("b"), s.addHost("c")
	text, err := os.ReadFile("../../docs/" + page)
	if err != nil {
		s.Fatal(err)
	}
	for _, m := range s.hosts {
		run(s.T, "bash", "-o", "pipefail", "-c", keepalivedFiles+` | docker exec -i "$0" tar -x -C / --skip-old-files`, m.name)
	}
	conf := regexp.MustCompile("(?s)```text\n(.*?)```").FindStringSubmatch(string(text))[1]
	s.do("apt-get install -y nginx; echo served-by-$(uname -n) >/var/www/html/index.html\n"+
		"mkdir /etc/keepalived; cat >/etc/keepalived/keepalived.conf <<'END'\n"+conf+"END\nsystemctl enable --now keepalived", s.hosts...)
	fetch := "curl -sm 2 http://" + s.prefix + "100/"
	const (
		lastTold = "journalctl -t role -o cat | tail -n 1"
		labelled = "ip -o -4 address show label eth0:web"
	)
	// expectA is how things stand under either program while all is well.
	expectA := func() {
		s.Helper()
		a.await(lastTold, "INSTANCE web MASTER 150")
		a.await(labelled, "inet "+s.prefix+"100/24")
		for _, m := range []machine{b, c} {
			m.await(lastTold, "INSTANCE web BACKUP 100")
			m.await(fetch, "served-by-a")
			m.expect(`test -z "$(` + labelled + `)"`)
		}
	}
	expectA()

	steps := readSteps(s.T, page)
	s.follow(steps[0])
	a.expect("baton import keepalived /etc/keepalived/keepalived.conf --out alone; baton check --print -c alone/web.yaml", "priority: 150")
	contains(s.T, s.follow(steps[1]), "keepalived.conf:9: virtual_router_id")

	s.Log("a host that is not ready leaves keepalived running everywhere")
	a.expectFailure("cp -a web broken; sed -i s/eth0/eth9/ broken/c/baton.yaml; sh broken/deploy.sh", "c is not ready")
	s.do("systemctl is-active keepalived; test ! -e /etc/systemd/system/baton.service.d", s.hosts...)

	began := time.Now()
	expectNoWarning(s.T, s.follow(steps[2]))
	s.Logf("the cut-over took %s", time.Since(began).Round(time.Second))
	for _, m := range s.hosts {
		m.expect("systemctl show -p ActiveState -p UnitFileState keepalived", "ActiveState=inactive", "UnitFileState=disabled")
	}
	expectA()

	s.follow(steps[3])
	a.await(lastTold, "INSTANCE web FAULT 150")
	next := s.awaitStatus("a failover", func(r status.Report) bool { return r.Active != "" && r.Active != "a" }).Active
	a.await(fetch, "served-by-"+next)
	s.host(next).await(lastTold, "INSTANCE web MASTER 100")
	if out := s.follow(steps[4]); !strings.Contains(out, "unfit") {
		s.Errorf("status does not call a unfit:\n%s", out)
	}
	expectA()

	s.Log("the way back")
	s.do("systemctl disable --now baton", s.hosts...)
	for _, m := range s.hosts {
		m.await(lastTold, "INSTANCE web STOP")
	}
	s.do("systemctl enable --now keepalived", s.hosts...)
	expectA()
}
