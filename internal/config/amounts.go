package config

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
)

const (
	maxCores      = 100_000
	maxMemory     = 1 << 46 // 64 TiB, so that no sum over a pool overflows
	maxLabelBytes = 64
)

var (
	cores    = scalar(parseCores, ShowCores)
	size     = scalar(ParseSize, ShowSize)
	positive = scalar(parsePositive, strconv.Itoa)
	label    = scalar(parseLabel, func(s string) string { return s })

	amount = regexp.MustCompile(`^([0-9]+(?:\.[0-9]+)?) ?([A-Za-z]*)$`)
)

// parseAmount reads a number and a unit, and reports whether the unit is known and the product within limit.
func parseAmount(s string, units map[string]float64, limit float64) (int64, bool) {
	parts := amount.FindStringSubmatch(s)
	if parts == nil {
		return 0, false
	}
	number, _ := strconv.ParseFloat(parts[1], 64)
	unit, known := units[strings.ToLower(parts[2])]
	return int64(math.Round(number * unit)), number == 0 || known && number*unit >= 1 && number*unit <= limit
}

func parseCores(s string) (int64, error) {
	milli, ok := parseAmount(s, map[string]float64{"": 1000, "m": 1}, maxCores*1000)
	if !ok {
		return 0, fmt.Errorf("%s is not a number of cores, such as 2, 0.5 or 500m (at most %d)", quote(s), maxCores)
	}
	return milli, nil
}

// ShowCores writes thousandths of a core as a number of cores.
func ShowCores(milli int64) string { return strconv.FormatFloat(float64(milli)/1000, 'f', -1, 64) }

// ParseSize wants a unit, because a bare 512 could be bytes or megabytes. As in systemd, a lone letter is binary.
func ParseSize(s string) (int64, error) {
	units := map[string]float64{"b": 1}
	for i, letter := range []string{"k", "m", "g", "t"} {
		binary := math.Pow(1024, float64(i+1))
		units[letter], units[letter+"i"], units[letter+"ib"], units[letter+"b"] = binary, binary, binary, math.Pow(1000, float64(i+1))
	}
	bytes, ok := parseAmount(s, units, maxMemory)
	if !ok {
		return 0, fmt.Errorf("%s is not a size with a unit, such as 512MiB or 2GB (at most 64TiB)", quote(s))
	}
	return bytes, nil
}

// ShowSize writes a number of bytes exactly, in the largest unit that allows that.
func ShowSize(bytes int64) string {
	for _, unit := range []struct {
		name  string
		bytes int64
	}{{"TiB", 1 << 40}, {"TB", 1e12}, {"GiB", 1 << 30}, {"GB", 1e9}, {"MiB", 1 << 20}, {"MB", 1e6}, {"KiB", 1 << 10}} {
		if bytes != 0 && bytes%unit.bytes == 0 {
			return strconv.FormatInt(bytes/unit.bytes, 10) + unit.name
		}
	}
	return strconv.FormatInt(bytes, 10) + "B"
}

func parsePositive(s string) (int, error) {
	n, err := parseInt(s)
	if err == nil && n < 1 {
		err = errors.New("must be at least 1")
	}
	return n, err
}

func parseLabel(s string) (string, error) {
	if len(s) > maxLabelBytes || strings.Contains(s, "\n") {
		return "", fmt.Errorf("must be one line of at most %d bytes", maxLabelBytes)
	}
	return s, nil
}
