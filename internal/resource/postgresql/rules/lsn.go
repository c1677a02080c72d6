// Package rules holds the PostgreSQL driver's decisions. It has no clock, file, process or connection.
package rules

import (
	"fmt"
	"strconv"
	"strings"

	"baton/internal/record"
)

// LSN is a place in the WAL. It compares only within one history.
type LSN uint64

// ParseLSN reads PostgreSQL's form, such as 0/16B3748.
func ParseLSN(text string) (LSN, error) {
	high, low, _ := strings.Cut(text, "/")
	h, err1 := strconv.ParseUint(high, 16, 32)
	l, err2 := strconv.ParseUint(low, 16, 32)
	if err1 != nil || err2 != nil {
		return 0, fmt.Errorf("%.40q is no position in the WAL", text)
	}
	return LSN(h<<32 | l), nil
}

func (l LSN) String() string { return fmt.Sprintf("%X/%X", uint64(l)>>32, uint32(l)) }

// MarshalText writes PostgreSQL's form.
func (l LSN) MarshalText() ([]byte, error) { return []byte(l.String()), nil }

// UnmarshalText reads PostgreSQL's form.
func (l *LSN) UnmarshalText(text []byte) (err error) {
	*l, err = ParseLSN(string(text))
	return err
}

// Behind returns how many bytes l lacks of other.
func (l LSN) Behind(other LSN) uint64 { return uint64(max(other, l) - l) }

// SegmentStart returns where a WAL file begins, given its name. It is false for any other name.
func SegmentStart(name string, segmentSize uint64) (LSN, bool) {
	if len(name) != 24 {
		return 0, false
	}
	_, err0 := strconv.ParseUint(name[:8], 16, 32)
	high, err1 := strconv.ParseUint(name[8:16], 16, 32)
	low, err2 := strconv.ParseUint(name[16:], 16, 32)
	return LSN(high<<32 + low*segmentSize), err0 == nil && err1 == nil && err2 == nil
}

// Extent orders copies of one database. The timeline comes first: what an old
// primary wrote after its successor had taken over is long, and worth nothing.
func Extent(timeline uint32, end LSN) record.Number {
	n, _ := record.ParseNumber(fmt.Sprintf("%d.%020d", timeline, uint64(end))) // it is one
	return n
}
