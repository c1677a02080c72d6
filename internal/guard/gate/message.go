package gate

import (
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// tableAttribute names the table. It has the same number in messages about tables, chains, rules, sets and elements.
const tableAttribute = unix.NFTA_TABLE_NAME

func messageType(kind int) netlink.HeaderType {
	return netlink.HeaderType(unix.NFNL_SUBSYS_NFTABLES<<8 | kind)
}

// request encodes a message about the table, where the library has no call that fits.
func (t table) request(kind int, flags netlink.HeaderFlags, detail netlink.Attribute) (netlink.Message, error) {
	attributes, err := netlink.MarshalAttributes([]netlink.Attribute{{Type: tableAttribute, Data: []byte(t.Name + "\x00")}, detail})
	return netlink.Message{
		Header: netlink.Header{Type: messageType(kind), Flags: netlink.Request | flags},
		Data:   append([]byte{byte(t.Family), unix.NFNETLINK_V0, 0, 0}, attributes...),
	}, err
}

func attributesOf(message netlink.Message) []byte {
	const headerSize = 4
	return message.Data[min(headerSize, len(message.Data)):]
}

// valuesAt returns every value at a path of nested attributes.
func valuesAt(data []byte, path ...uint16) (values [][]byte) {
	if len(path) == 0 {
		return [][]byte{data}
	}
	attributes, err := netlink.NewAttributeDecoder(data)
	for err == nil && attributes.Next() {
		if attributes.Type() == path[0] {
			values = append(values, valuesAt(attributes.Bytes(), path[1:]...)...)
		}
	}
	return values
}

func tableOf(message netlink.Message) string {
	return unix.ByteSliceToString(slices.Concat(valuesAt(attributesOf(message), tableAttribute)...))
}
