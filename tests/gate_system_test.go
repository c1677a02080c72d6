//go:build system

package tests

import (
	"os/exec"
	"testing"
)

// flushByNft first lists the gate, as an operator would.
func flushByNft(x *gateTest) {
	nft := func(command string) string {
		r := x.Exec(x.a.Host, exec.Command(needProgram(x.t, "nft"), command))
		if r.Code != 0 || r.Stderr != "" {
			x.t.Fatalf("%s", r)
		}
		return r.Stdout
	}
	wantPhrases(x.t, nft("list ruleset"), "table inet baton_svc_a_", "table arp baton_svc_a_")
	nft("flush ruleset")
}

func TestSystemGateThatIsOpenComesBackAfterNftFlushes(t *testing.T) {
	testOpenGateFlushed(t, flushByNft)
}
func TestSystemGateStaysShutWhileNftFlushes(t *testing.T) {
	testShutGateFlushed(t, flushByNft)
}
