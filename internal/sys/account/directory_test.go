package account

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"testing"
	"time"

	"baton/internal/sys/program"
)

func TestTheNameServiceIsAskedAndRemembered(t *testing.T) {
	dir := t.TempDir()
	write := func(name, script string) {
		t.Helper()
		if err := os.WriteFile(filepath.Join(dir, name), []byte("#!/bin/sh\n"+script), 0o755); err != nil {
			t.Fatal(err)
		}
	}
	write("getent", `[ "$3" = 'ann; $x' ] && echo "$3:*:5001:5002:Ann:/home/ann:/bin/sh"`)
	write("id", "echo 5002 5003")
	d := &nameService{path: dir + ":" + program.DefaultPath, known: map[string]answer{}}
	want := &Account{Name: "ann; $x", Home: "/home/ann", UID: 5001, GID: 5002, Groups: []uint32{5002, 5003}}
	if got, err := d.find(want.Name); !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, %v", got, err)
	}
	if _, err := d.find("bob"); err == nil || errors.Is(err, ErrNoAnswer) {
		t.Errorf("an unknown user: %v", err)
	}

	write("getent", "sleep 30")
	d.known[want.Name] = answer{want, time.Now().Add(-2 * askAgain)}
	if got, err := d.find(want.Name); got != want {
		t.Errorf("a known user, with no answer: %+v, %v", got, err)
	}
	if _, err := d.find("bob"); !errors.Is(err, ErrNoAnswer) {
		t.Errorf("a new user, with no answer: %v", err)
	}
}
