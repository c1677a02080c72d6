package lease

import (
	"errors"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.etcd.io/etcd/api/v3/authpb"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"baton/lease/embedded"
)

// enableAuth makes root, and a user baton who is limited to /baton/.
func enableAuth(t *testing.T, c *Client, password string) {
	ctx := within(t, patience)
	l, err := c.endpoints[0].await(ctx, isTLS)
	must(t, err)
	auth := pb.NewAuthClient(l.conn)
	for _, name := range []string{"root", "baton"} {
		_, err = auth.UserAdd(ctx, &pb.AuthUserAddRequest{Name: name, Password: password})
		must(t, err)
		_, err = auth.RoleAdd(ctx, &pb.AuthRoleAddRequest{Name: name})
		must(t, err)
		_, err = auth.UserGrantRole(ctx, &pb.AuthUserGrantRoleRequest{User: name, Role: name})
		must(t, err)
	}
	_, err = auth.RoleGrantPermission(ctx, &pb.AuthRoleGrantPermissionRequest{
		Name: "baton", Perm: &authpb.Permission{PermType: authpb.Permission_READWRITE, Key: []byte("/baton/"), RangeEnd: []byte("/baton0")},
	})
	must(t, err)
	_, err = auth.AuthEnable(ctx, &pb.AuthEnableRequest{})
	must(t, err)
}

func testPassword(t *testing.T, start starter) {
	const right, wrong = "right-secret", "wrong-secret"
	cluster := newCluster(t, start, 1)
	anonymous := cluster.client()
	rightFile := swap(t, filepath.Join(t.TempDir(), "password"), []byte(right+"\n"))
	root := newClient(t, Config{Endpoints: cluster.urls(), Username: "root", PasswordFile: rightFile})
	create(t, root, "/before") // authentication is still off
	enableAuth(t, anonymous, right)
	create(t, root, "/after")
	_, err := try(t, anonymous, Get("/baton/k"))
	wantError(t, err, ErrAuth, "etcd.username")

	var log logBuffer
	file := swap(t, filepath.Join(t.TempDir(), "password"), []byte(wrong))
	c := newClient(t, Config{Endpoints: cluster.urls(), Username: "baton", PasswordFile: file, Logger: log.logger()})
	_, err = try(t, c, Get("/baton/k"))
	wantError(t, err, ErrAuth, "wrong user name or password")
	if text := err.Error() + log.String(); errors.Is(err, ErrUnreachable) || strings.Contains(text, "-secret") {
		t.Errorf("a wrong password gave %q", text)
	}
	if s := (admin{c}).Probe(t.Context())[0]; !s.Reachable || !errors.Is(s.Err, ErrAuth) {
		t.Errorf("status is %+v", s)
	}
	swap(t, file, []byte(right))
	create(t, c, "/baton/k")
	_, err = try(t, c, Get("/other"))
	wantError(t, err, ErrPermission)
	if s := (admin{c}).Probe(t.Context())[0]; s.Err != nil || !s.HasLeader || s.ClusterID == 0 {
		t.Errorf("status is %+v", s)
	}
	_, err = (admin{c}).Alarms(within(t, patience))
	must(t, err)

	denied := watch(t.Context(), c, "/other/")
	time.Sleep(100 * time.Millisecond)
	h := watch(t.Context(), c, "/baton/")
	h.await(t, "", 1)
	id := awaitLease(t, c.NewSession(time.Hour, nil), 0)
	before := settledIndex(t, root)
	for range 5 {
		must(t, c.renew(within(t, patience), id))
		run(t, c, Get("/baton/k"))
	}
	if after := raftIndex(t, root); after != before || denied.count("") != 0 {
		t.Errorf("an idle client added %d entries to etcd's log; a denied watch got %d hints", after-before, denied.count(""))
	}
}

func TestExpiredTokensAreReplaced(t *testing.T) {
	t.Parallel()
	testExpiredTokens(t, startEmbedded)
}

func testExpiredTokens(t *testing.T, start starter) {
	cluster := newCluster(t, start, 1, func(cfg *embedded.Config) { cfg.TokenTTL = time.Second })
	enableAuth(t, cluster.client(), "secret")
	file := swap(t, filepath.Join(t.TempDir(), "password"), []byte("secret"))
	c := newClient(t, Config{Endpoints: cluster.urls(), Username: "baton", PasswordFile: file})
	old := watch(t.Context(), c, "/baton/")
	old.await(t, "", 1)
	id := awaitLease(t, c.NewSession(time.Hour, nil), 0)
	expire := func() {
		eventually(t, "the token expires", func() bool {
			l := c.endpoints[0].healthy()
			if l == nil {
				return false
			}
			// Before the wait, since a ping that finds the token expired makes the client forget it.
			token, err := l.token(t.Context())
			time.Sleep(2500 * time.Millisecond) // any use would prolong it
			return err == nil && isStaleToken(l.touch(withToken(t.Context(), token)))
		})
	}

	expire()
	fresh := watch(t.Context(), c, "/baton/") // on a stream that carries the expired token
	fresh.await(t, "", 1)
	create(t, c, "/baton/k")
	fresh.await(t, "/baton/k", 1)
	eventually(t, "the older watch hears of the change", func() bool { return old.count("/baton/k") > 0 || old.count("") > 1 })

	expire()
	must(t, c.renew(within(t, patience), id))
	run(t, c, PutLeased("/baton/leased", nil, id))
}
