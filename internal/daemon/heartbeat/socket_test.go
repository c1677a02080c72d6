package heartbeat

import (
	"bytes"
	"log/slog"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"baton/internal/core"
	"baton/internal/record"
)

const patience = 30 * time.Second

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openSocket(t *testing.T, address string) *Socket {
	s, err := Listen(address, slog.New(slog.DiscardHandler))
	must(t, err)
	t.Cleanup(s.Close)
	return s
}

func join(s *Socket, key record.Key) (*Group, chan core.Event) {
	events := make(chan core.Event, 1000)
	g := s.Join(func(e core.Event) { events <- e })
	g.SetKey(key)
	return g, events
}

func wantNext(t *testing.T, events chan core.Event, want core.Event) {
	t.Helper()
	select {
	case got := <-events:
		if got != want {
			t.Fatalf("got %+v, want %+v", got, want)
		}
	case <-time.After(patience):
		t.Fatalf("no %+v", want)
	}
}

func sendTo(t *testing.T, s *Socket, packets ...[]byte) {
	t.Helper()
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(s.Address()))
	must(t, err)
	defer conn.Close()
	for _, p := range packets {
		_, err := conn.Write(p)
		must(t, err)
	}
}

// unread returns a socket with no receiving goroutine, so that a test sees what the kernel lets through.
func unread(t *testing.T) *Socket {
	conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	raw, err := conn.SyscallConn()
	must(t, err)
	return &Socket{conn: conn, raw: raw, log: slog.New(slog.DiscardHandler), groups: map[tag]*Group{}}
}

// wantPassed sends dropped and then passed, which alone must come out.
func wantPassed(t *testing.T, s *Socket, passed []byte, dropped ...[]byte) {
	t.Helper()
	sendTo(t, s, append(dropped, passed)...)
	must(t, s.conn.SetReadDeadline(time.Now().Add(patience)))
	buffer := make([]byte, 2000)
	n, err := s.conn.Read(buffer)
	must(t, err)
	if !bytes.Equal(buffer[:n], passed) {
		t.Fatalf("%x left the kernel", buffer[:n])
	}
}

func TestKernelDropsWhatIsNotForAGroup(t *testing.T) {
	s, good := unread(t), sealed(ourKey, Heartbeat, someBeat)
	misshapen := [][]byte{append(slices.Clone(good), 0), append(slices.Clone(good), make([]byte, 1000)...)}
	for size := range len(good) {
		misshapen = append(misshapen, good[:size])
	}
	for bit := range 8 * tagAt {
		misshapen = append(misshapen, flipped(good, bit))
	}
	var mistagged [][]byte
	for bit := 8 * tagAt; bit < 8*beatAt; bit++ {
		mistagged = append(mistagged, flipped(good, bit))
	}
	ours, _ := join(s, ourKey)
	wantPassed(t, s, good, slices.Concat(misshapen, mistagged)...)

	var last *Group
	var lastKey record.Key
	for i := range maxFilterTags {
		wantPassed(t, s, sealed(ourKey, Ack, someBeat), mistagged[0])
		lastKey = record.Key{9, byte(i)}
		last, _ = join(s, lastKey)
		wantPassed(t, s, sealed(lastKey, Ack, someBeat))
	}
	wantPassed(t, s, mistagged[0], misshapen...) // one group too many for the tags
	last.Leave()
	wantPassed(t, s, good, sealed(lastKey, Ack, someBeat))
	ours.SetKey(otherKey)
	wantPassed(t, s, sealed(otherKey, Ack, someBeat), good)
}

func TestHeartbeatAndAckCrossASocketPair(t *testing.T) {
	a, b := openSocket(t, "127.0.0.1:0"), openSocket(t, "127.0.0.1:0")
	active, acks := join(a, ourKey)
	replaced, _ := join(b, ourKey)
	standby, heartbeats := join(b, ourKey)
	replaced.Leave()
	sendTo(t, b, flipped(sealed(ourKey, Heartbeat, someBeat), 8*beatAt))
	active.Send(b.Address(), Heartbeat, someBeat)
	wantNext(t, heartbeats, core.Heartbeat{Beat: someBeat, From: a.Address()})
	standby.Send(a.Address(), Ack, someBeat)
	wantNext(t, acks, core.Ack{Beat: someBeat})
}

func TestBufferThatCannotTakeABurstIsNamedOnce(t *testing.T) {
	var log strings.Builder
	s := unread(t)
	s.log = slog.New(slog.NewTextHandler(&log, nil))
	for i := range byte(8) {
		join(s, record.Key{i, 1})
	}
	for i, size := range []int{8 * bufferPerGroup, bufferPerGroup, bufferPerGroup} {
		must(t, s.conn.SetReadBuffer(size))
		must(t, s.raw.Control(func(fd uintptr) { s.warnIfCramped(int(fd)) }))
		if got := strings.Count(log.String(), "rmem_max"); got != min(i, 1) {
			t.Fatalf("%d warnings after step %d:\n%s", got, i, &log)
		}
	}
}

func TestThousandGroupsShareASocket(t *testing.T) {
	s := openSocket(t, "127.0.0.1:0")
	var groups []*Group
	events := make(chan core.Event, 1)
	for i := range uint64(1000) {
		g := s.Join(func(e core.Event) {
			if e.(core.Ack).Beat.Term == i {
				events <- e
			}
		})
		g.SetKey(record.Key{byte(i), byte(i >> 8), 1})
		groups = append(groups, g)
	}
	for i, g := range groups {
		beat := core.Beat{Term: uint64(i)}
		g.Send(s.Address(), Ack, beat)
		wantNext(t, events, core.Ack{Beat: beat})
	}
}
