// Package heartbeat carries heartbeats and their acknowledgements as
// authenticated UDP. What they mean, replays included, is the core's business.
package heartbeat

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"hash"

	"baton/internal/core"
	"baton/internal/record"
)

// Kind tells a heartbeat from its acknowledgement, so that neither can be reflected as the other.
type Kind uint8

const (
	Heartbeat Kind = 1
	Ack       Kind = 2
)

// A packet, in network byte order:
//
//	0   "bt", version, kind
//	4   tag: names the group, and is derived from its key
//	12  term, generation, sequence number, witness instance
//	44  HMAC-SHA256 of all that
const (
	version    = 1
	tagAt      = 4
	beatAt     = 12
	macAt      = 44
	packetSize = macAt + sha256.Size
)

type tag uint64

// signer seals and opens one group's packets. It is not safe for concurrent use.
type signer struct {
	tag tag
	mac hash.Hash
	sum [sha256.Size]byte
}

func newSigner(key record.Key) *signer {
	s := &signer{mac: hmac.New(sha256.New, key[:])}
	s.tag = tag(binary.BigEndian.Uint64(s.sign([]byte("tag"))))
	return s
}

func (s *signer) sign(data []byte) []byte {
	s.mac.Reset()
	s.mac.Write(data)
	return s.mac.Sum(s.sum[:0])
}

func (s *signer) seal(buffer []byte, kind Kind, b core.Beat) []byte {
	p := append(buffer[:0], 'b', 't', version, byte(kind))
	for _, v := range [...]uint64{uint64(s.tag), b.Term, b.Generation, b.Seq, uint64(b.Witness)} {
		p = binary.BigEndian.AppendUint64(p, v)
	}
	return append(p, s.sign(p)...)
}

// tagOf is the cheap first look at a packet.
func tagOf(p []byte) (tag, bool) {
	if len(p) != packetSize || p[0] != 'b' || p[1] != 't' || p[2] != version {
		return 0, false
	}
	return tag(binary.BigEndian.Uint64(p[tagAt:])), true
}

func (s *signer) open(p []byte) (Kind, core.Beat, bool) {
	if t, ok := tagOf(p); !ok || t != s.tag || !hmac.Equal(p[macAt:], s.sign(p[:macAt])) {
		return 0, core.Beat{}, false
	}
	field := func(i int) uint64 { return binary.BigEndian.Uint64(p[beatAt+8*i:]) }
	kind := Kind(p[3])
	return kind, core.Beat{Term: field(0), Generation: field(1), Seq: field(2), Witness: record.Instance(field(3))},
		kind == Heartbeat || kind == Ack
}
