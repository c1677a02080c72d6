//go:build system

package tests

import "testing"

func TestSystemRestoredLockIsNotTakenForALiveOne(t *testing.T) {
	t.Parallel()
	testRestoredLock(t, distributionEtcd(t))
}
