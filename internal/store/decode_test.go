package store

import (
	"bytes"
	"encoding/json"
	"errors"
	"net/netip"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"baton/internal/record"
	"baton/lease"
)

// pinned returns a record as format 1 has it. Running groups hold such records,
// so a failure here calls for a migration, never for an edit of the file.
func pinned(t *testing.T, name string) []byte {
	t.Helper()
	text, err := os.ReadFile("testdata/" + name + ".json")
	var compact bytes.Buffer
	if err = errors.Join(err, json.Compact(&compact, text)); err != nil {
		t.Fatal(err)
	}
	return compact.Bytes()
}

func wantPinned[T stored](t *testing.T, name string, value T) {
	t.Helper()
	text := pinned(t, name)
	if got := encode(value); !bytes.Equal(got, text) {
		t.Errorf("%s is written as\n%s\nwant\n%s", name, got, text)
	}
	if got, err := decode[T](lease.KV{Value: text}); err != nil || !reflect.DeepEqual(got, value) {
		t.Errorf("%s is read as\n%+v, %v\nwant\n%+v", name, got, err, value)
	}
}

func TestReleasedFormatDoesNotDrift(t *testing.T) {
	a := record.Peer{Node: "a", Instance: 0xa1}
	timings := record.Timings{FailoverTimeout: 2500 * time.Millisecond, LeaseTTL: 5 * time.Second, Grace: record.Unlimited}
	fencing, brief := record.Fencing{Wait: 10 * time.Second, Watchdog: time.Minute}, record.Fencing{Wait: time.Second}
	began := time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)
	wantPinned(t, "term", record.Term{
		Format: 1, Number: 7, Writes: 3, Holder: a, State: record.Held, Timings: timings, Fencing: fencing,
		Serving: true, AddressFree: true, Generation: 2, InSync: []string{"a", "b"}, Clustered: true,
		Witnesses: []record.Witness{{Peer: record.Peer{Node: "b", Instance: 0xb1}, Address: netip.MustParseAddrPort("192.0.2.2:7000"), Withdrawn: true}},
		Unproven:  []record.Suspect{{Peer: record.Peer{Node: "c", Instance: 0xc1}, Term: 6, Fencing: brief, DemotionFailed: true}},
		Presumed:  []record.Suspect{{Peer: record.Peer{Node: "d", Instance: 0xd1}, Term: 5, Fencing: brief}},
		Story: record.Story{
			Previous: "c", Began: "c crashed", Ended: "stopped", Served: true, Gap: time.Second, Rewritten: true,
			BeganAt: began, EndedAt: began.Add(time.Hour),
		},
	})
	wantPinned(t, "member", record.Member{
		Format: 1,
		Profile: record.Profile{
			Peer: a, Host: 1<<64 - 1, Version: "1.0.0", Priority: -3, WitnessOnly: true, CanFence: true, Takeover: record.TakeoverInSync,
			Timings: timings, Fencing: fencing, Addresses: "192.0.2.100/32", Heartbeat: netip.MustParseAddrPort("[2001:db8::1]:7000"),
		},
		Active: record.NotResponding, Standby: record.Fit, HealthDetail: "timed out", Obstacle: record.BackingOff,
		Trouble: "become_active failed", Waiting: "running trigger_fence for c",
	})
	wantPinned(t, "heartbeat_key", keyRecord{Format: 1, Key: (&record.Key{1})[:]})
}

func TestUnreadableTermIsRefused(t *testing.T) {
	good := string(pinned(t, "term"))
	edit := func(old, with string) string { return strings.Replace(good, old, with, 1) }
	for name, c := range map[string]struct{ value, want string }{
		"later format":  {`{"format":2,"number":"seven"}`, "upgrade baton"},
		"empty":         {"", "etcdctl del /baton/db/term"},
		"null":          {"null", "damaged"},
		"cut short":     {good[:len(good)/2], "damaged"},
		"no format":     {edit(`"format":1,`, ""), "damaged"},
		"wrong type":    {edit(`"number":7`, `"number":"7"`), "damaged"},
		"no number":     {edit(`"number":7,`, ""), "damaged"},
		"unknown state": {edit(`"held"`, `"lent"`), "damaged"},
		"bad instance":  {edit("00a1", "00zz"), "damaged"},
		"no lease":      {edit(`"lease_ttl":5000000000,`, ""), "damaged"},
		"too large":     {good + strings.Repeat(" ", MaxRecordBytes), "larger than"},
	} {
		_, err := decodeTerm(lease.KV{Key: "/baton/db/term", Value: []byte(c.value)})
		if !errors.Is(err, ErrUnreadable) || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}
	if _, err := decodeTerm(lease.KV{Value: []byte(edit(`"writes"`, `"added_later":1,"writes"`))}); err != nil {
		t.Errorf("an added field: %v", err)
	}
}

func TestDamagedMemberOrKeyStopsNobodyElse(t *testing.T) {
	s := New(nil, "/baton", "db")
	kvs := []lease.KV{
		{Key: s.root + heartbeatKey, Value: []byte(`{"format":1,"key":"AQ=="}`)},
		{Key: s.root + membersPrefix + "a", Value: pinned(t, "member")},
		{Key: s.root + membersPrefix + "b", Value: []byte(`{"format":2,"health_active":"fit"}`)},
	}
	got, err := s.decode(lease.Response{Results: []lease.Result{{KVs: kvs}}})
	if err != nil || len(got.Members) != 2 || got.Key != (record.Key{}) {
		t.Fatalf("got %+v, %v", got, err)
	}
	a, b := got.Member("a"), got.Member("b")
	if a.Standby != record.Fit || b.Active != record.Unfit || !strings.Contains(b.HealthDetail, "upgrade baton") {
		t.Errorf("got %+v and %+v", a, b)
	}
}

func TestFormatOfRequestsAndPoliciesDoesNotDrift(t *testing.T) {
	a := record.Peer{Node: "a", Instance: 0xa1}
	position, err := record.ParseNumber("18446744073709551615.5")
	if err != nil {
		t.Fatal(err)
	}
	wantPinned(t, "control", record.Control{Format: 1, State: record.Stopped, Paused: true, Maintenance: []string{"a", "c"}})
	wantPinned(t, "term_steered", record.Term{
		Format: 1, Number: 7, Holder: a, State: record.Held, Frozen: true, ModeDue: true,
		Move: record.Move{To: "b", Force: true, Why: "asked"}, Fallback: "c", Home: "d", Failures: 2, Error: "moved too often",
	})
	wantPinned(t, "member_steered", record.Member{
		Format: 1, Profile: record.Profile{Peer: a, HasPosition: true, Failback: record.Failback{On: true, After: time.Minute}},
		Lapses: 3, Frozen: true, Position: record.Position{Term: 8, Known: true, Value: position},
	})
}
