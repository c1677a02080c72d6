package record

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
)

// Number is a replication position: a decimal that compares exactly, where a
// float64 would confuse neighbours above 2^53. The zero value is 0, and ==
// works. In JSON it is a string.
type Number struct {
	negative bool
	whole    uint64
	fraction string // digits, with no trailing zero
}

const maxDecimals = 32

// ParseNumber reads an integer or a decimal whose whole part fits in 64 bits.
func ParseNumber(text string) (Number, error) {
	digits, negative := strings.CutPrefix(strings.TrimSpace(text), "-")
	before, after, _ := strings.Cut(digits, ".")
	if before == "" && after != "" {
		before = "0" // as bc prints it
	}
	whole, err := strconv.ParseUint(before, 10, 64)
	fraction := strings.TrimRight(after, "0")
	if err != nil || len(fraction) > maxDecimals || strings.Trim(fraction, "0123456789") != "" {
		return Number{}, fmt.Errorf("%.60q is not a number such as 1234 or 12.5 (below 2^64, at most %d decimals)", text, maxDecimals)
	}
	return Number{negative && (whole != 0 || fraction != ""), whole, fraction}, nil
}

// Compare returns -1, 0 or 1 as n is below, equal to or above other.
func (n Number) Compare(other Number) int {
	order := 1
	if n.negative == other.negative {
		order = cmp.Or(cmp.Compare(n.whole, other.whole), cmp.Compare(n.fraction, other.fraction))
	}
	if n.negative {
		return -order
	}
	return order
}

func (n Number) String() string {
	s := strconv.FormatUint(n.whole, 10)
	if n.negative {
		s = "-" + s
	}
	if n.fraction != "" {
		s += "." + n.fraction
	}
	return s
}

// MarshalText implements encoding.TextMarshaler.
func (n Number) MarshalText() ([]byte, error) { return []byte(n.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (n *Number) UnmarshalText(text []byte) (err error) {
	*n, err = ParseNumber(string(text))
	return err
}
