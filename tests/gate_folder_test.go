package tests

import (
	"fmt"
	"strings"
	"testing"

	"baton/tests/harness"
)

func TestGatesOfAFolderAllComeBackAfterAFlush(t *testing.T) {
	t.Parallel()
	const services = 30
	g, nodes := newFolderGroup(t, harness.Options{Nodes: 1})
	a := nodes[0]
	var firstTerms []string
	for i := range services {
		name := fmt.Sprintf("s%02d", i)
		a.put(name+".yaml", name, harness.Settings{"fence.ports": []int{7000 + i}})
		firstTerms = append(firstTerms, name+"@a/1")
	}
	a.start()
	a.waitServing(firstTerms...)
	for range 2 {
		a.FlushRuleset()
		g.Wait("every gate to come back", func() bool { return len(a.Tables()) == services })
	}
	a.waitServing(firstTerms...)
	if strings.Contains(a.Log(), "(fence.ports) cannot") {
		t.Error("a gate has failed")
	}
	a.Stop()
	if left := a.Tables(); len(left) > 0 {
		t.Errorf("a clean stop left %v", left)
	}
}
