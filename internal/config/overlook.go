package config

import (
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// matters reports whether a fault keeps the caller from using the settings. One in a flag always does: it was typed for this very command.
func (l *loader) matters(p Problem) bool {
	about := strings.Fields(p.Key + " " + p.meant)
	return len(l.needs) == 0 || len(about) == 0 || strings.HasPrefix(p.Origin.Name, "-") || slices.ContainsFunc(about, l.isNeeded)
}

func (l *loader) isNeeded(key string) bool {
	top, _, _ := strings.Cut(key, ".")
	return slices.Contains(l.needs, top)
}

// parseSoundBlocks parses a file that is not valid YAML, without the top-level blocks that are at fault.
// It gives up, with whole, if one of those may hold a setting that is needed.
func (l *loader) parseSoundBlocks(data []byte, whole error) (*yaml.Node, error) {
	src, err := toUTF8(data)
	if err != nil {
		return nil, whole
	}
	anyKey := regexp.MustCompile(`(?m)^[\pZ\t]*["']?([\w.]+)["']?[\pZ\t]*:`)
	var sound strings.Builder
	var skipped []string
	for _, block := range topBlocks(src) {
		if _, err := parseFile([]byte(block)); err == nil {
			sound.WriteString(block)
			continue
		}
		names := anyKey.FindAllStringSubmatch(block, -1)
		if len(names) == 0 || !slices.ContainsFunc(keys, func(k key) bool { return strings.HasPrefix(k.name+".", names[0][1]+".") }) {
			return nil, whole
		}
		// A line that is indented by mistake may belong to any section.
		if slices.ContainsFunc(names, func(name []string) bool { return l.isNeeded(name[1]) || name[1] == "prefix" }) {
			return nil, whole
		}
		skipped = append(skipped, names[0][1])
		sound.WriteString(strings.Repeat("\n", strings.Count(block, "\n"))) // the other lines keep their numbers
	}
	root, err := parseFile([]byte(sound.String()))
	if err != nil || root == nil {
		return nil, whole
	}
	l.fail(Origin{File: l.cfg.File}, "", whole)
	l.problems[len(l.problems)-1].meant = strings.Join(skipped, " ")
	l.failed = append(l.failed, skipped...)
	return root, nil
}

// topBlocks cuts a file before each line that starts with a word.
func topBlocks(src string) (blocks []string) {
	from := 0
	for _, at := range regexp.MustCompile(`(?m)^[\w"']`).FindAllStringIndex(src, MaxNodes) {
		blocks, from = append(blocks, src[from:at[0]]), at[0]
	}
	return append(blocks, src[from:])
}
