package gate

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"golang.org/x/sys/unix"

	"baton/internal/config"
)

// A set is one of the named sets of a table. Versions of baton read each other's.
type set struct {
	name    string
	key     nftables.SetDatatype
	timeout bool
}

var (
	openIP    = set{"open", nftables.TypeNFProto, true}
	openARP   = set{"open", nftables.TypeEtherType, true}
	tickets   = set{"tickets", nftables.TypeMark, true}
	tcpPorts  = set{"tcp_ports", nftables.TypeInetService, false}
	udpPorts  = set{"udp_ports", nftables.TypeInetService, false}
	floating4 = set{"floating4", nftables.TypeIPAddr, false}
	floating6 = set{"floating6", nftables.TypeIP6Addr, false}
)

// A table is the inet or the arp half of a gate. Methods without a result add to the connection's batch.
type table struct {
	*nftables.Table
	c *conn
}

func (c *conn) inet(name Name) table {
	return table{&nftables.Table{Name: string(name), Family: nftables.TableFamilyINet}, c}
}

func (c *conn) arp(name Name) table {
	return table{&nftables.Table{Name: string(name), Family: nftables.TableFamilyARP}, c}
}

func (c *conn) tablesFor(name Name, s Spec) []table {
	if s.hasIPv4() {
		return []table{c.inet(name), c.arp(name)}
	}
	return []table{c.inet(name)}
}

func (t table) isARP() bool { return t.Family == nftables.TableFamilyARP }

// coverSets are those that hold the Spec.
func (t table) coverSets() []set {
	if t.isARP() {
		return []set{floating4}
	}
	return []set{tcpPorts, udpPorts, floating4, floating6}
}

// timedSets are those whose elements let traffic or a refresh pass.
func (t table) timedSets() []set {
	if t.isARP() {
		return []set{openARP}
	}
	return []set{openIP, tickets}
}

// namedSetID only keeps the library from its unguarded counter. The kernel goes by the name.
const namedSetID = 1

func (t table) set(s set) *nftables.Set {
	described := &nftables.Set{Table: t.Table, ID: namedSetID, Name: s.name, KeyType: s.key, HasTimeout: s.timeout}
	if s == tickets || s == openIP {
		described.KeyByteOrder = binaryutil.NativeEndian
	}
	return described
}

func (t table) create() { t.c.nft.AddTable(t.Table) }

// remove also succeeds if the table has gone meanwhile.
func (t table) remove() {
	t.create()
	t.c.nft.DelTable(t.Table)
}

func (t table) declareSets() {
	for _, s := range slices.Concat(t.timedSets(), t.coverSets()) {
		t.c.note(t.c.nft.AddSet(t.set(s), nil))
	}
}

func (t table) add(s set, timeout time.Duration, keys ...[]byte) {
	var elements []nftables.SetElement
	for _, key := range keys {
		elements = append(elements, nftables.SetElement{Key: key, Timeout: timeout})
	}
	if len(elements) > 0 {
		t.c.note(t.c.nft.SetAddElements(t.set(s), elements))
	}
}

func (t table) flush(sets ...set) {
	for _, s := range sets {
		t.c.nft.FlushSet(t.set(s))
	}
}

func (t table) addTicket(key uint32, life time.Duration) { t.add(tickets, life, native32(key)) }

func (t table) deleteTicket(key uint32) {
	t.c.note(t.c.nft.SetDeleteElements(t.set(tickets), []nftables.SetElement{{Key: native32(key)}}))
}

// openFor replaces the elements, since kernels before 6.12 cannot change a timeout.
func (t table) openFor(span time.Duration) {
	if t.isARP() {
		t.flush(openARP)
		t.add(openARP, span, big16(unix.ETH_P_IP))
		return
	}
	t.flush(openIP)
	t.add(openIP, span, []byte{unix.NFPROTO_IPV4}, []byte{unix.NFPROTO_IPV6})
}

func (t table) shut() { t.flush(t.timedSets()...) }

func (t table) uncover() { t.flush(t.coverSets()...) }

// cover adds to what the table covers.
func (t table) cover(s Spec) {
	keys := map[set][][]byte{}
	for _, p := range s.Ports {
		in := tcpPorts
		if p.Protocol == config.UDP {
			in = udpPorts
		}
		keys[in] = append(keys[in], big16(p.Number))
	}
	for _, a := range s.Addresses {
		in := floating6
		if a.Is4() {
			in = floating4
		}
		keys[in] = append(keys[in], a.AsSlice())
	}
	for _, in := range t.coverSets() {
		t.add(in, 0, keys[in]...)
	}
}

func big16(n uint16) []byte    { return binary.BigEndian.AppendUint16(nil, n) }
func native32(n uint32) []byte { return binary.NativeEndian.AppendUint32(nil, n) }
