//go:build system

package tests

import (
	"fmt"
	"testing"

	"baton/tests/harness"
)

func TestSystemPageShowsThePool(t *testing.T) {
	t.Parallel()
	chromium := systemProgram(t, "chromium")
	g, nodes := newFolderGroup(t, harness.Options{Nodes: 2, Settings: harness.Settings{"http.listen": httpPort, "capacity.memory": "16GiB"}})
	a, b := nodes[0], nodes[1]
	page := startBrowser(t, g, chromium)
	for _, n := range nodes {
		for i := range 9 {
			n.put(fmt.Sprintf("%d.yaml", i), fmt.Sprint("tenant-", i), harness.Settings{"resources.memory": "512MiB"})
		}
	}
	b.put("mail.yaml", "mail", harness.Settings{"hooks.become_active": b.hook("up", "echo '<b id=planted>disk full</b>'; exit 3")})
	a.start()
	b.start()
	waitRoute(g, a.Node, "/", 200)
	page.call("Page.navigate", fmt.Sprintf(`{"url":%q}`, nodeURL(a.Node, "/")))
	page.waitText("body", "as seen by a", "9 of 10 serving", "<b id=planted>disk full", "of 16 GiB")
	page.eval(`document.querySelector("#pool a").click()`)
	page.waitText("main", "tenant-", "is active", "Members")
	page.screenshot("pool-light", 1100, "light")
	page.screenshot("pool-phone-dark", 390, "dark")
}
