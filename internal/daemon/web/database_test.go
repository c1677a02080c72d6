package web

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"baton/internal/core"
	"baton/internal/record"
)

func (f *fakeService) Database() record.Database { return f.Local().Member.Database }

func TestStandbyGoesByLag(t *testing.T) {
	t.Parallel()
	with := func(d record.Database) *fakeService {
		l := view(core.RoleStandby, 0)
		l.Member.Database = d
		return fake(l)
	}
	address := serve(t, map[string]*fakeService{
		"behind":  with(record.Database{Driven: true, Run: "1", Timeline: 3, Streaming: true, Lag: 16_000_001, PendingRestart: "a b"}),
		"copying": with(record.Database{Driven: true, Task: "copying", Percent: 45}),
		"primary": with(record.Database{Driven: true, Run: "1", Primary: true, Synchronous: "b c"}),
		"plain":   with(record.Database{}),
	})
	want(t, address, "GET /standby?service=behind", 200, "standby")
	want(t, address, "GET /standby?service=behind&lag=16MiB", 200, "standby")
	want(t, address, "GET /standby?service=behind&lag=16MB", 503, "16000001 bytes behind")
	want(t, address, "GET /standby?service=copying&lag=1TB", 503, "does not stream")
	want(t, address, "GET /standby?service=plain&lag=16MB", 400, "only the PostgreSQL driver")
	for _, bad := range []string{"", "16", "-1MB", "soon"} {
		want(t, address, "GET /standby?service=behind&lag="+bad, 400, "not a size")
	}
	want(t, address, "GET /status?service=behind", 200, `"lag_bytes": 16000001`)
	doc, err := os.ReadFile("../../../docs/postgresql.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range regexp.MustCompile(`baton_postgresql_\w+`).FindAllString(string(doc), -1) {
		want(t, address, "GET /metrics", 200, "# TYPE "+name+" ")
	}
	for _, line := range []string{
		`synchronous_standbys{service="primary"} 2`,
		`lag_bytes{service="behind"} 1.6000001e+07`, `timeline{service="behind"} 3`, `pending_restart{service="behind"} 2`,
		`copied_ratio{service="copying"} 0.45`, `state{service="copying",state="copying"} 1`,
	} {
		all := want(t, address, "GET /metrics", 200, "baton_postgresql_"+line)
		if strings.Contains(all, `lag_bytes{service="copying"}`) || strings.Contains(all, `postgresql_state{service="plain"`) {
			t.Fatalf("a figure that is not known is shown:\n%s", all)
		}
	}
}
