package config

import "fmt"

// Parse is Load for a file that has yet to be written. It heeds no variables or flags.
func Parse(path string, data []byte) (Config, error) {
	l := newLoader()
	if len(data) > MaxFileBytes {
		return Config{}, Problems{{Origin: Origin{File: path}, Cause: fmt.Sprintf("the settings are larger than the limit of %d KiB", MaxFileBytes>>10)}}
	}
	if !l.readDocument(path, data) {
		return Config{}, l.problems
	}
	return l.finish()
}

// PlainText returns the text of a file that people write, as UTF-8 with LF line ends and no byte-order mark.
func PlainText(data []byte) (string, error) { return toUTF8(data) }
