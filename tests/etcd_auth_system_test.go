//go:build system

package tests

import (
	"os/exec"
	"testing"

	"baton/tests/harness"
)

func distributionEtcd(t *testing.T) string {
	program, err := exec.LookPath("etcd")
	if err != nil {
		harness.Unavailable(t, err)
	}
	return program
}

func TestSystemEtcdWithAPassword(t *testing.T) {
	t.Parallel()
	testEtcdPassword(t, distributionEtcd(t))
}

func TestSystemEtcdWithMutualTLS(t *testing.T) {
	t.Parallel()
	testEtcdMutualTLS(t, distributionEtcd(t))
}
