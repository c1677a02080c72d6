package image

import (
	"bytes"
	"crypto/sha256"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestOnlyAWholeSnapshotIsRead(t *testing.T) {
	dir := t.TempDir()
	original := &Image{Revision: 40, Values: map[string][]byte{"/a": []byte("1"), "/b": bytes.Repeat([]byte("2"), 64<<10)}}
	if err := original.Write(dir, "a", "http://a:2", 1); err != nil {
		t.Fatal(err)
	}
	db, err := os.ReadFile(filepath.Join(dir, StoreFile))
	if err != nil {
		t.Fatal(err)
	}
	summed := func(text []byte) []byte { sum := sha256.Sum256(text); return slices.Concat(text, sum[:]) }
	for name, c := range map[string]struct {
		text []byte
		want string
	}{
		"whole":            {summed(db), ""},
		"empty":            {nil, "checksum"},
		"cut short":        {summed(db)[:len(db)/2], "checksum"},
		"text":             {summed([]byte("service: db\n")), "not etcd's"},
		"cut, then summed": {summed(db[:2*os.Getpagesize()]), "damaged"},
	} {
		path := filepath.Join(dir, name)
		if err := os.WriteFile(path, c.text, 0o600); err != nil {
			t.Fatal(err)
		}
		got, err := ReadSnapshot(path)
		if (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Fatalf("%s: got %v, want %q", name, err, c.want)
		}
		if err == nil && (!bytes.Equal(got.Values["/b"], original.Values["/b"]) || got.Revision < revisionGap || got.Voters["a"] == "" || got.Recovery != 1) {
			t.Errorf("got recovery %d, revision %d, %d keys and the voters %v", got.Recovery, got.Revision, len(got.Values), got.Voters)
		}
	}
	if _, err := ReadSnapshot(dir); err == nil || !strings.Contains(err.Error(), "not a file") {
		t.Errorf("a folder gave %v", err)
	}
}
