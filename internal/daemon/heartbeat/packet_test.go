package heartbeat

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"baton/internal/core"
	"baton/internal/record"
)

var (
	ourKey, otherKey = record.Key{1}, record.Key{2}
	someBeat         = core.Beat{Term: 7, Generation: 3, Seq: 1 << 40, Witness: 0xfeedface}
)

func sealed(key record.Key, kind Kind, b core.Beat) []byte { return newSigner(key).seal(nil, kind, b) }

func flipped(p []byte, bit int) []byte {
	p = slices.Clone(p)
	p[bit/8] ^= 1 << (bit % 8)
	return p
}

func TestOnlyAnUntouchedPacketOpens(t *testing.T) {
	s := newSigner(ourKey)
	for _, kind := range []Kind{Heartbeat, Ack} {
		good := sealed(ourKey, kind, someBeat)
		if got, beat, ok := s.open(good); !ok || got != kind || beat != someBeat {
			t.Fatalf("kind %d opened as %d, %+v, %t", kind, got, beat, ok)
		}
		reflected := slices.Clone(good)
		reflected[3] = byte(Heartbeat + Ack - kind)
		impostor := newSigner(otherKey)
		impostor.tag = s.tag
		bad := [][]byte{reflected, impostor.seal(nil, kind, someBeat), sealed(otherKey, kind, someBeat), sealed(ourKey, 3, someBeat), append(slices.Clone(good), 0)}
		for bit := range 8 * len(good) {
			bad = append(bad, flipped(good, bit), good[:bit/8])
		}
		for _, p := range bad {
			if _, _, ok := s.open(p); ok {
				t.Errorf("%x opened", p)
			}
		}
	}
}

func TestRefusingAPacketAllocatesNothing(t *testing.T) {
	s, forged := newSigner(ourKey), flipped(sealed(ourKey, Heartbeat, someBeat), 8*macAt)
	if n := testing.AllocsPerRun(100, func() { s.open(forged) }); n != 0 {
		t.Errorf("%v allocations for each packet", n)
	}
}

func TestRepeatsAreThinnedAndNewPacketsNever(t *testing.T) {
	r, start := repeats{}, time.Now()
	for i, step := range []struct {
		kind Kind
		beat core.Beat
		at   time.Duration
		want bool
	}{
		{Ack, core.Beat{Term: 2, Seq: 5}, 0, true},
		{Ack, core.Beat{Term: 2, Seq: 5}, 0, true},
		{Ack, core.Beat{Term: 2, Seq: 5}, 0, false},
		{Ack, core.Beat{Term: 1, Seq: 9}, 0, false},
		{Ack, core.Beat{Term: 2, Seq: 6}, 0, true},
		{Ack, core.Beat{Term: 3, Seq: 1}, 0, true},
		{Ack, core.Beat{Term: 2, Seq: 1, Witness: 1}, 0, true},
		{Heartbeat, core.Beat{Term: 2, Seq: 1}, 0, true},
		{Ack, core.Beat{Term: 1, Seq: 1}, repeatGap, true}, // numbers have started again
		{Ack, core.Beat{Term: 1, Seq: 2}, 2 * repeatGap, true},
	} {
		if got := r.admit(step.kind, step.beat, start.Add(step.at)); got != step.want {
			t.Errorf("step %d, %+v: admitted %t", i, step, got)
		}
	}
	for i := range record.Instance(10 * maxStreams) {
		if !r.admit(Ack, core.Beat{Witness: 100 + i}, start) || len(r) > maxStreams {
			t.Fatalf("instance %d was refused, or %d streams are too many", i, len(r))
		}
	}
}

// FuzzOpen checks that only what seal makes can be opened. It tries each input
// with a valid signature too, or the fuzzer would never get past that check.
func FuzzOpen(f *testing.F) {
	good := sealed(ourKey, Heartbeat, someBeat)
	for _, seed := range [][]byte{nil, good, good[:macAt], sealed(ourKey, Ack, core.Beat{}), sealed(otherKey, Ack, someBeat)} {
		f.Add(seed)
	}
	s := newSigner(ourKey)
	f.Fuzz(func(t *testing.T, input []byte) {
		body := slices.Clone(input[:min(len(input), macAt)])
		for _, p := range [][]byte{input, append(body, s.sign(body)...)} {
			if kind, beat, ok := s.open(p); ok && (kind != Heartbeat && kind != Ack || !bytes.Equal(p, s.seal(nil, kind, beat))) {
				t.Fatalf("%x opened as kind %d, %+v", p, kind, beat)
			}
		}
	})
}
