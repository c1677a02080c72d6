package cli

import (
	"os"
	"strings"
	"testing"
)

func TestCertificatesAfterTheFirstDay(t *testing.T) {
	t.Chdir(t.TempDir())
	settings := "service: db\nnode: db1\nrun_dir: run\netcd:\n  tls: {ca: tls/ca.pem, cert: tls/node.pem, key: tls/node.key}\n" +
		"  embedded: {data_dir: data, members: {db1: '127.77.0.1:1', db2: '127.77.0.2:1', db3: '127.77.0.3:1'}}\n"
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	run := func(args string, status int, want string) {
		t.Helper()
		if got, output := invoke(t, strings.Fields(args)...); got != status || !strings.Contains(output, want) {
			t.Errorf("%s: got %d, %q; want %d, %q", args, got, output, status, want)
		}
	}
	must(os.WriteFile("f", []byte(settings), 0o600))
	run("certs -c f db1", 1, "there is no CA in baton-certs")
	run("certs -c f", 0, "as tls/ca.pem, tls/node.pem and tls/node.key in the folder of its settings")
	run("certs -c f db1=127.77.0.9", 2, "has db1 at 127.77.0.1")
	run("certs -c f db4=127.77.0.4", 0, "made baton-certs/db4 for the member at 127.77.0.4")
	run("certs -c none db5", 2, "db5=ADDRESS")
	run("certs -c none db5=192.0.2.5", 0, "for the member at 192.0.2.5")
	run("certs -c none laptop --client", 0, "for a client")
	run("certs -c none db6=192.0.2.6 --dir elsewhere", 1, "there is no CA in elsewhere")

	must(os.Remove("baton-certs/db1/node.pem"))
	must(os.Remove("baton-certs/db1/node.key"))
	run("certs -c f db1", 0, "made baton-certs/db1")

	must(os.Symlink("baton-certs/db1", "tls"))
	run("check -c f", 0, "ok")
	run("check -c f --online", 1, "the members have not started yet")
	run("check -c f --node db2", 2, `it was made for "db1"`)
	run("check -c f --node db1.example.com", 0, "set `node: db1`")
	run("certs -c f --dir other", 0, "made the CA")
	run("check -c f --set etcd.tls.ca=other/_ca.pem", 2, "etcd would refuse")

	must(os.Rename("baton-certs", "moved"))
	must(os.Remove("tls"))
	must(os.Symlink("moved/db1", "tls"))
	run("certs -c f", 1, "there is no CA in baton-certs")

	must(os.WriteFile("moved/db1/baton.yaml", []byte(settings), 0o600)) // as `baton init` leaves it
	run("certs -c none --dir moved db2", 0, "for the member at 127.77.0.2")
}
