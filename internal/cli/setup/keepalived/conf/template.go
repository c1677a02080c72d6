package conf

import "strings"

// RenderFirst is the way out of every error that blames a template.
const RenderFirst = "import the file that it renders, from /etc/keepalived on a host"

// refuseTemplate looks for the marks of a template in a line, given with and without its comment.
func refuseTemplate(raw, line string, at Place) error {
	pair := func(open, end string) bool {
		_, after, found := strings.Cut(line, open)
		// A password may hold the opening mark by chance.
		return found && (strings.Contains(after, end) || !strings.Contains(line, secretKeyword))
	}
	var kind string
	switch first, _ := firstWord(line); {
	case pair("<%", "%>"):
		kind = "an ERB template"
	case pair("{%", "%}"), strings.HasPrefix(strings.TrimSpace(raw), "{#") && strings.Contains(raw, "#}"):
		kind = "a Jinja template"
	case pair("{{", "}}") && !hasFormatOption(line):
		kind = "a Jinja, Go or Mustache template"
	case strings.HasPrefix(raw, "#!/") && at.Line == 1 && strings.HasSuffix(strings.TrimSpace(raw), "sh"),
		(first == "cat" || first == "tee" || first == "sudo") && strings.Contains(line, "<<"):
		kind = "a shell script that fills in a template"
	default:
		return nil
	}
	return at.Errorf("this is %s; %s", kind, RenderFirst)
}

// hasFormatOption recognises a script such as docker inspect -f '{{.State.Running}}', whose braces are its own.
func hasFormatOption(line string) bool {
	before, after, _ := strings.Cut(line, "{{")
	tool := strings.Contains(before, "docker ") || strings.Contains(before, "podman ") || strings.Contains(before, "kubectl ")
	option := strings.Contains(before, " -f") || strings.Contains(before, "--format") || strings.Contains(before, "template")
	after = strings.TrimSpace(after)
	return tool && option && !strings.HasPrefix(after, ".Values") && strings.Contains(" "+after, " .")
}
