//go:build system

package lab

import "testing"

func TestSystemInstalledEtcd(t *testing.T) { testEtcd(t, EtcdOptions{Members: 3, Binary: "etcd"}) }
