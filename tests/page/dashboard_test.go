//go:build system

package page

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"baton/tests/harness"
	"baton/tests/postgresql/pglab"
)

// The dashboard is checked here, since only the PostgreSQL driver has every metric that it names.
func TestSystemPageAndDashboardShowPostgreSQL(t *testing.T) {
	c := pglab.New(t, pglab.Options{SmallWAL: true, Settings: patient(harness.Settings{})})
	active := c.WaitInSync()
	standby := c.Others(active)[0]
	checkDashboard(t, get(c.Group, active, "/metrics")+get(c.Group, standby, "/metrics"))

	page := startBrowser(t, c.Group)
	page.open("http://" + address(standby))
	page.waitText(".part-databases", "primary", "streaming", "under 1 MiB")
	c.MustRun("postgresql", "set", "shared_buffers=24MB")
	page.waitText(".part-databases", "shared_buffers")
	if steps := page.text(".part-steps"); steps != "" {
		t.Errorf("the driver's step would call a streaming server stopped: %s", steps)
	}
	page.look("postgresql")
}

func checkDashboard(t *testing.T, metrics string) {
	text, err := os.ReadFile("../../packaging/prometheus/dashboard.json")
	var dashboard struct {
		Panels []struct {
			Title   string
			Targets []struct{ Expr, LegendFormat string }
		}
	}
	if err != nil || json.Unmarshal(text, &dashboard) != nil || len(dashboard.Panels) == 0 {
		t.Fatalf("cannot read the dashboard's panels: %v", err)
	}
	names, labels := regexp.MustCompile(`baton_\w+`), regexp.MustCompile(`\{\{(\w+)\}\}|(\w+)=~?"`)
	served := func(name string) []string { return regexp.MustCompile(`(?m)^`+name+`\{.*`).FindAllString(metrics, -1) }
	for _, name := range names.FindAllString(string(text), -1) {
		if served(name) == nil {
			t.Errorf("the dashboard names %s, which is not served", name)
		}
	}
	rules := "groups:\n- name: dashboard\n  rules:\n"
	variables := strings.NewReplacer("$service", ".+", "$__rate_interval", "1m")
	for i, panel := range dashboard.Panels {
		for j, target := range panel.Targets {
			rules += fmt.Sprintf("  - {record: panel%d_%d, expr: %q}\n", i, j, variables.Replace(target.Expr))
			var samples string
			for _, name := range names.FindAllString(target.Expr, -1) {
				samples += strings.Join(served(name), "")
			}
			for _, match := range labels.FindAllStringSubmatch(target.Expr+target.LegendFormat, -1) {
				if label := match[1] + match[2]; !strings.Contains(samples, label+`="`) {
					t.Errorf("%s uses the label %s, which its metrics lack", panel.Title, label)
				}
			}
		}
	}
	file := filepath.Join(t.TempDir(), "rules.yaml")
	if err := os.WriteFile(file, []byte(rules), 0o600); err != nil {
		t.Fatal(err)
	}
	if out, err := exec.CommandContext(t.Context(), program(t, "promtool"), "check", "rules", file).CombinedOutput(); err != nil {
		t.Errorf("the dashboard's queries do not parse: %v\n%s", err, out)
	}
}
