package fenceagent

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"baton/internal/config"
	"baton/internal/sys/printable"
	"baton/internal/sys/program"
)

const maxSecretBytes = 4 << 10

// readSecret never names the file, in case the secret itself was written in its place.
func readSecret(ctx context.Context, s setting, dir string) (string, error) {
	var data []byte
	path := program.InDir(dir, s.value)
	err := onDisk(ctx, path, func() (err error) {
		data, err = config.ReadFile(path, maxSecretBytes)
		return err
	})
	if err == nil {
		secret := strings.TrimRight(strings.TrimPrefix(string(data), "\uFEFF"), "\r\n")
		switch {
		case strings.TrimSpace(secret) == "":
			err = errors.New("it is empty")
		case !utf8.ValidString(secret) || strings.ContainsFunc(secret, func(r rune) bool { return unicode.IsControl(r) && r != '\t' }):
			err = errors.New("it must hold one line of UTF-8 text") // a second would be another parameter
		default:
			return secret, nil
		}
	}
	return "", fmt.Errorf("cannot use the file for the secret %s: %w", s.name, err)
}

// scrubber has the texts that must not be shown.
type scrubber []string

// minPiece is the shortest part of a secret that is hidden by itself. Shorter ones would garble every message.
const minPiece = 4

// add hides a secret as it is, and in the forms in which agents print it. Quoting for a shell, Python, JSON,
// XML or a URL leaves its runs of letters and digits as they are. HTTP's basic login has it in base64, after a name of any length.
func (s *scrubber) add(secret string) {
	pieces := strings.FieldsFunc(secret, func(r rune) bool { return r > unicode.MaxASCII || !unicode.IsLetter(r) && !unicode.IsDigit(r) })
	for skip := range min(3, len(secret)) {
		rest := secret[skip:]
		pieces = append(pieces, base64.StdEncoding.EncodeToString([]byte(rest[:len(rest)/3*3])))
	}
	*s = append(*s, strings.TrimSpace(secret))
	*s = append(*s, slices.DeleteFunc(pieces, func(piece string) bool { return len(piece) < minPiece })...)
}

// lines returns an agent's output fit to be shown. A word that has any part of a secret goes as a whole.
func (s scrubber) lines(output string) (lines []string) {
	for line := range strings.Lines(output) {
		// Cleaning may break a secret up, or put one together.
		line = s.scrub(printable.Clean(s.scrub(line), len(line)*3))
		if line = strings.TrimSpace(line); line != "" {
			lines = append(lines, line)
		}
	}
	return lines
}

func (s scrubber) scrub(line string) string {
	hidden := make([]bool, len(line))
	for _, text := range s {
		for from := 0; from < len(line); from++ {
			i := strings.Index(line[from:], text)
			if i < 0 {
				break
			}
			from += i
			for j := range len(text) {
				hidden[from+j] = true
			}
		}
	}
	var out strings.Builder
	for start := 0; start < len(line); {
		end := start
		for end < len(line) && (line[end] != ' ' || hidden[end]) {
			end++
		}
		if slices.Contains(hidden[start:end], true) {
			out.WriteString("***")
		} else {
			out.WriteString(line[start:end])
		}
		out.WriteString(line[end:min(end+1, len(line))])
		start = end + 1
	}
	return out.String()
}
