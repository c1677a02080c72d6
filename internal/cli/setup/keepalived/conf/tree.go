package conf

import "strings"

const secretKeyword = "auth_pass"

// tree builds statements from lines. A statement ends with its line, or at a brace.
type tree struct {
	top   Statement
	open  []*Statement
	words int
}

func (t *tree) innermost() *Statement {
	if len(t.open) == 0 {
		return &t.top
	}
	return t.open[len(t.open)-1]
}

func (t *tree) add(text string, at Place) error {
	var current *Statement
	for {
		if text = strings.TrimLeftFunc(text, isSpace); text == "" {
			return nil
		}
		var word string
		var err error
		switch {
		case text[0] == '{', text[0] == '}':
			if err := t.brace(text[0], at); err != nil {
				return err
			}
			current, text = nil, text[1:]
			continue
		case strings.HasPrefix(text, secretKeyword):
			word, text = secretKeyword, afterSecret(text[len(secretKeyword):])
		case strings.HasPrefix(text, "“"), strings.HasPrefix(text, "”"), strings.HasPrefix(text, "‘"):
			return at.Errorf("a curly quote groups no words; if the line was pasted, type its quotes again")
		default:
			if word, text, err = nextWord(text, true); err != nil {
				return at.Errorf("%v", err)
			}
		}
		if t.words++; t.words > MaxWords {
			return at.Errorf("the file expands beyond the limit of %d words", MaxWords)
		}
		if current == nil {
			current = &Statement{Place: at}
			parent := t.innermost()
			parent.Block = append(parent.Block, current)
		}
		current.Words = append(current.Words, word)
	}
}

// afterSecret skips a password, which may hold any character, up to a brace that closes its block.
func afterSecret(text string) string {
	if text = strings.TrimLeftFunc(text, isSpace); text != "" && (text[0] == '"' || text[0] == '\'') {
		text = text[quoteEnd(text)+1:]
	}
	for text != "" && text[0] != '}' {
		word, rest := firstWord(text)
		if secret := strings.TrimRight(word, "}"); secret != word && !strings.Contains(word, "{") {
			return text[len(secret):]
		}
		text = rest
	}
	return text
}

func (t *tree) brace(c byte, at Place) error {
	parent := t.innermost()
	if c == '}' {
		if len(t.open) == 0 {
			return at.Errorf("this } closes no block; remove it, or add the { that is missing above")
		}
		parent.End, t.open = at, t.open[:len(t.open)-1]
		return nil
	}
	switch {
	case len(parent.Block) == 0 || parent.Block[len(parent.Block)-1].HasBlock():
		return at.Errorf("this { follows no keyword; remove it, or name its block")
	case len(t.open) == MaxNesting:
		return at.Errorf("blocks are nested deeper than the limit of %d; look for a missing }", MaxNesting)
	}
	t.open = append(t.open, parent.Block[len(parent.Block)-1])
	return nil
}

func (t *tree) finish() ([]*Statement, error) {
	if len(t.open) > 0 {
		return nil, t.innermost().Errorf("the block that opens here is never closed; add the missing }")
	}
	return t.top.Block, nil
}
