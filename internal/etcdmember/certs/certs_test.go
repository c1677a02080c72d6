package certs

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"baton/internal/config"
)

func TestNothingIsOverwrittenAndTheCAIsReused(t *testing.T) {
	dir := t.TempDir()
	issue := func(host string) (bool, error) {
		ca, _, err := Open(dir, "db")
		if err != nil {
			return false, err
		}
		_, made, err := ca.Issue("a", host, config.TLS{CA: "ca", Cert: "cert", Key: "key"})
		return made, err
	}
	want := func(host string, wantMade bool) (ca, key []byte) {
		t.Helper()
		if made, err := issue(host); err != nil || made != wantMade {
			t.Fatalf("made: %v, %v", made, err)
		}
		ca, _ = os.ReadFile(filepath.Join(dir, "a/ca"))
		key, _ = os.ReadFile(filepath.Join(dir, "a/key"))
		return ca, key
	}
	ca, key := want("192.0.2.1", true)
	for _, name := range []string{CAKey, "a/key"} {
		if info, err := os.Stat(filepath.Join(dir, name)); err != nil || info.Mode().Perm() != 0o600 {
			t.Errorf("%s is not private: %v", name, err)
		}
	}
	if _, err := issue("192.0.2.2"); err == nil || !strings.Contains(err.Error(), "move it away") {
		t.Errorf("a certificate for another address gave %v", err)
	}
	if _, again := want("192.0.2.1", false); !bytes.Equal(again, key) {
		t.Error("the key was overwritten")
	}
	if err := os.Rename(filepath.Join(dir, "a"), filepath.Join(dir, "a.old")); err != nil {
		t.Fatal(err)
	}
	if sameCA, newKey := want("host-a", true); !bytes.Equal(sameCA, ca) || bytes.Equal(newKey, key) {
		t.Error("a renewal must keep the CA and change the key")
	}
	if err := os.Remove(filepath.Join(dir, CAKey)); err != nil {
		t.Fatal(err)
	}
	if _, err := issue("host-a"); err == nil || !strings.Contains(err.Error(), "no usable CA") {
		t.Errorf("a lost CA key gave %v", err)
	}
}
