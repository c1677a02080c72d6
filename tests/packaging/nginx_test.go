//go:build system

package packaging

import (
	"strings"
)

const (
	nginx   = "systemctl show -p ActiveState nginx"
	mainPID = "systemctl show -P MainPID nginx"
	stopped = "ActiveState=inactive"
)

func followNginx(s *site) {
	a, b, c := s.addHost("a"), s.addHost("b"), s.addHost("c")
	steps := readSteps(s.T, "tutorial-nginx.md")
	s.follow(steps[0])
	a.expect("systemctl is-enabled nginx; systemctl is-active nginx") // as Debian leaves it
	a.expect("baton check -c /usr/share/doc/baton/examples/nginx/baton.yaml --set vip.addresses="+s.prefix+"100",
		"starts at boot", "the user baton may not start", "add After=nginx.service")
	printed := s.follow(steps[1])
	expectNoWarning(s.T, s.follow(steps[2]))
	contains(s.T, s.follow(steps[3]), "HTTP/1.1 200 OK")

	s.Log("the active host loses power, and boots as a standby")
	s.do("echo served-by-$(uname -n) >/var/www/html/index.html", s.hosts...)
	page := "curl -sm 2 http://" + s.prefix + "100/"
	off, successor := s.cutPower()
	s.host(successor).await(page, "served-by-"+successor)
	off.boot()
	off.await(page, "served-by-"+successor)
	s.awaitSpares(2)
	off.expect("systemctl show -p ActiveState -p ActiveEnterTimestampMonotonic nginx", stopped, "ActiveEnterTimestampMonotonic=0")

	s.Log("the copy is repeated")
	s.repeatCopy(printed, mainPID)
	b.expect("stat -c %U:%G:%a /etc/baton/node.key; test ! -e /etc/baton/_ca.key; test -z \"$(find /tmp -name node.key)\"", "root:baton:640")
	changesAreCopied(s, a, b)
	checkSeesWhatTheUnitCannotRead(c)

	// The long timeout keeps a loaded machine from causing a transition of its own.
	a.expect("for f in web/*/baton.yaml; do echo 'failover_timeout: 20s' >>$f; done; sh web/deploy.sh; baton maintenance c on; baton pause; baton resume")
	if s.awaitSpares(1).Active != "a" {
		a.expect("baton switchover --to a")
	}
	s.awaitSpares(1)
	nginxMeetsFaults(s, a, b, page)
}

func changesAreCopied(s *site, a, b machine) {
	s.Log("a renewed certificate replaces the old one")
	old := b.expect("cat /etc/baton/node.pem")
	renewed := a.expect("{ mv web/b old; baton certs --dir web b; cp -n old/* web/b/; sh web/deploy.sh b; } >/dev/null; cat web/b/node.pem")
	if now := b.expect("cat /etc/baton/node.pem"); now != renewed || now == old {
		s.Errorf("b has\n%s\nin place of\n%s", now, renewed)
	}

	s.Log("bad settings, and another set-up, replace nothing")
	a.expectFailure("echo 'priorty: 1' >>web/b/baton.yaml; sh web/deploy.sh b", "priorty", "Stopped at b")
	a.expect("sed -i /priorty/d web/b/baton.yaml")
	a.expectFailure("baton init --service other --address "+s.prefix+"101 --hosts b="+s.prefix+"12; sh other/deploy.sh", "running with another set-up")
	b.expect("baton check", "node b can run service web")
}

func checkSeesWhatTheUnitCannotRead(m machine) {
	m.Log("root copies the folder into place")
	m.expect("chown -R root:root /etc/baton; chmod -R go= /etc/baton")
	out, err := m.try("baton check")
	if err == nil {
		m.Error("check passes")
	}
	contains(m.T, out, "etcd.tls.key: baton.service runs as baton, who cannot read /etc/baton/node.key")
	for line := range strings.Lines(out) {
		if _, remedy, found := strings.Cut(line, "; run `"); found {
			m.expect(strings.TrimRight(remedy, "`\n"))
		}
	}
	m.expect("baton check; systemctl reload baton")
	m.expect("chown -R root:root /etc/baton; chmod -R go= /etc/baton; sh /etc/baton/install.sh; baton check")
	m.expectFailure("install -m 700 /bin/true /etc/baton/hook; baton check --set hooks.restart=./hook", "who cannot run /etc/baton/hook")
}

// nginxMeetsFaults starts with a active, and b its only spare.
func nginxMeetsFaults(s *site, a, b machine, page string) {
	const lastTakeover = "journalctl -u baton | grep to=taking_over | tail -n 1"
	s.Log("found running on a standby")
	b.expect("systemctl stop baton; systemctl start nginx baton")
	b.await(nginx, stopped)
	s.awaitSpares(1)

	s.Log("a reload moves nothing; a killed nginx is restarted, and then the role moves")
	pid := a.expect(mainPID)
	a.expect("systemctl reload nginx; baton ping --active; kill -KILL " + pid)
	a.await(`systemctl is-active nginx && [ "$(`+mainPID+`)" != `+pid+" ] && echo restarted", "restarted")
	b.await(page, "served-by-a")
	// With the broken file it moves even if so much time has passed that another restart is due.
	a.expect("echo broken >/etc/nginx/conf.d/broken.conf; systemctl kill --signal KILL nginx")
	a.await(page, "served-by-b")
	a.expectFailure("pidof nginx")
	a.expect("rm /etc/nginx/conf.d/broken.conf; baton history", "unit nginx.service is")
	s.awaitSpares(1)

	s.Log("a planned stop, while baton's unit is ordered after nginx's")
	b.expect("systemctl stop baton; systemctl show -p Result baton; "+nginx, "Result=success", stopped)
	b.await(page, "served-by-a")
	a.await(lastTakeover, "released: baton was told to stop")
	b.expect("systemctl start baton")
	s.awaitSpares(1)

	s.Log("the supervisor is killed, and stays away")
	a.expect("printf '[Service]\\nRestart=no\\n' >/etc/systemd/system/baton.service.d/once.conf; systemctl daemon-reload; systemctl kill --kill-whom main --signal KILL baton")
	a.await(page, "served-by-b")
	a.expect(nginx, stopped)

	s.Log("without the rule, the start is refused and the role returns")
	a.expect("mv /etc/polkit-1/rules.d/baton.rules /root/; systemctl restart polkit; systemctl start baton")
	s.awaitSpares(1)
	a.expectFailure("baton switchover --to a")
	a.await("baton history", "the user baton may not start nginx.service")
	a.await(page, "served-by-b")
	a.expect(nginx, stopped)
	a.expectFailure("/usr/bin/setpriv --reuid baton --regid baton --clear-groups baton check", "may not stop nginx.service", "org.freedesktop.systemd1.manage-units")
	a.expect("mv /root/baton.rules /etc/polkit-1/rules.d/; systemctl restart polkit baton")
	s.awaitSpares(1)

	s.Log("a host that shuts down hands over")
	b.shutDown("poweroff")
	a.await(page, "served-by-a")
	a.await(lastTakeover, "released: baton was told to stop")
}
