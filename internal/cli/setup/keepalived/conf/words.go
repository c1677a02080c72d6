package conf

import (
	"errors"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// isSpace includes what comes with a file that was pasted from a web page, or joined from several.
func isSpace(c rune) bool { return unicode.IsSpace(c) || c == '\ufeff' || c == '\u200b' }

func firstWord(text string) (word, rest string) {
	end := strings.IndexFunc(text, isSpace)
	if end < 0 {
		return text, ""
	}
	return text[:end], strings.TrimLeftFunc(text[end:], isSpace)
}

// quoteEnd returns the index of the quote that closes the one at text[0], or 0.
func quoteEnd(text string) int {
	for i := 1; i < len(text); i++ {
		switch text[i] {
		case '\\':
			i++
		case text[0]:
			return i
		}
	}
	return 0
}

// withoutComment cuts a line at the first # or ! that is neither quoted nor escaped.
func withoutComment(line string) string {
	for i := 0; i < len(line); i++ {
		switch line[i] {
		case '\\':
			i++
		case '"', '\'':
			i += quoteEnd(line[i:])
		case '#', '!':
			line = line[:i]
		}
	}
	return strings.TrimFunc(line, isSpace)
}

// Fields splits text into words by keepalived's quotes and escapes. keepalived does that to a line,
// and once more to the word that holds a script, which gives the script's arguments.
func Fields(text string) (words []string, err error) {
	for {
		if text = strings.TrimLeftFunc(text, isSpace); text == "" {
			return words, nil
		}
		var word string
		if word, text, err = nextWord(text, false); err != nil {
			return nil, err
		}
		words = append(words, word)
	}
}

// nextWord reads up to a space or, if asked, a brace.
func nextWord(text string, endAtBrace bool) (word, rest string, err error) {
	var b strings.Builder
	var quote rune
	for text != "" {
		c, size := utf8.DecodeRuneInString(text)
		switch {
		case c == '\\':
			if len(text) == 1 {
				return "", "", errors.New("a backslash escapes nothing; remove it")
			}
			var value byte
			value, size = escape(text)
			b.WriteByte(value)
		case quote != 0 && c == quote:
			quote = 0
		case quote != 0:
			b.WriteString(text[:size])
		case c == '"', c == '\'':
			quote = c
		case isSpace(c), endAtBrace && (c == '{' || c == '}'):
			return b.String(), text, nil
		default:
			if endAtBrace && strings.HasPrefix(text, "${") { // a name that nothing defines
				size = max(strings.IndexByte(text, '}')+1, size)
			}
			b.WriteString(text[:size])
		}
		text = text[size:]
	}
	if quote != 0 {
		return "", "", errors.New("a quote is never closed; close it on the same line")
	}
	return b.String(), "", nil
}

// escape reads the sequence that text starts with: a backslash and at least one more byte.
func escape(text string) (value byte, size int) {
	leading := func(s, digits string) string { return s[:len(s)-len(strings.TrimLeft(s, digits))] }
	if octal := leading(text[1:min(4, len(text))], "01234567"); octal != "" {
		n, _ := strconv.ParseUint(octal, 8, 16)
		return byte(n), 1 + len(octal)
	}
	switch letter := text[1]; {
	case letter == 'x':
		if hex := leading(text[2:], "0123456789abcdefABCDEF"); hex != "" {
			n, _ := strconv.ParseUint(hex[max(0, len(hex)-2):], 16, 8)
			return byte(n), 2 + len(hex)
		}
	case letter == 'c' && len(text) > 2:
		return text[2] & 0x1f, 3
	}
	if i := strings.IndexByte("abEfnrtv", text[1]); i >= 0 {
		return "\a\b\x1b\f\n\r\t\v"[i], 2
	}
	return text[1], 2
}
