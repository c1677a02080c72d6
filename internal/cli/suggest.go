package cli

// Each function here ends a sentence about something that baton does not know: with what
// the user meant, or with just a full stop. A guess that is merely the least wrong is not offered.

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"baton/internal/config"
)

// otherWord knows the commands of other tools.
func otherWord(word string) string {
	switch strings.ToLower(word) {
	case "reload":
		return "to reload the settings, run `systemctl reload baton`, or send baton SIGHUP."
	case "stop", "shutdown":
		return "`systemctl stop baton` stops baton on this host, and `baton set stopped` stops the service on all of them."
	case "start":
		return "`systemctl start baton` or `baton run` starts baton on this host, and `baton set started` starts a stopped service."
	case "restart":
		return "`systemctl restart baton` restarts baton on this host. To keep the role here, run `baton pause` before it, and `baton resume` after."
	case "failover", "failback", "move", "migrate", "relocate", "promote", "demote", "handover", "takeover":
		return "did you mean `baton switchover`, or `baton switchover --to NODE`?"
	case "drain", "standby", "cordon":
		return "did you mean `baton maintenance NODE on`?"
	case "undrain", "unstandby", "uncordon":
		return "did you mean `baton maintenance NODE off`?"
	case "enable":
		return "did you mean `baton set started`?"
	case "disable":
		return "did you mean `baton set disabled`?"
	case "freeze":
		return "did you mean pause?"
	case "unpause", "unfreeze", "continue":
		return "did you mean resume?"
	case "list", "ls", "show", "info", "state", "members", "nodes":
		return "did you mean status?"
	case "validate", "verify", "test", "configtest", "lint":
		return "did you mean check?"
	case "log", "logs":
		return "`baton history` shows the changes of role, and `journalctl -u baton` this host's log."
	}
	return ""
}

func suggestCommand(commands []*cli.Command, word string) string {
	if advice := otherWord(word); advice != "" {
		return "; " + advice
	}
	var paths []string
	for _, command := range commands {
		if slices.Contains(commandNames(command.Subcommands), word) {
			paths = append(paths, "`baton "+command.Name+" "+word+"`")
		}
	}
	// A guess at `baton service` or `baton node` must not be a removal.
	if paths = slices.DeleteFunc(paths, func(path string) bool { return strings.HasPrefix(path, "`baton remove ") }); len(paths) > 0 {
		return "; did you mean " + strings.Join(paths, " or ") + "?"
	}
	return config.Suggest(word, commandNames(commands))
}

func suggestOption(command *cli.Command, typed string) string {
	name, names := strings.TrimLeft(typed, "-"), flagNames(command.Flags)
	meant := map[string]string{
		"f": "config", "file": "config", "target": "to", "candidate": "to", "y": "confirm", "yes": "confirm", "force": "confirm",
		"o": "json", "output": "json", "format": "json", "w": "watch", "follow": "watch",
	}[name]
	if !slices.Contains(names, meant) {
		meant = config.Nearest(name, names)
	}
	if meant == "" {
		return "."
	}
	return "; did you mean --" + meant + "?"
}

// suggestForArgument is for a word after a command that takes none. name is the command as typed.
func suggestForArgument(command *cli.Command, name, word string) string {
	info, err := os.Stat(word)
	isFile := err == nil && !info.IsDir() || strings.Contains(word, "/") || strings.HasSuffix(word, ".yaml") || strings.HasSuffix(word, ".yml")
	switch {
	case isFile:
		return "; a file is named with -c FILE."
	case config.CheckName(word) != nil:
	case findFlag(command.Flags, word) != nil:
		return fmt.Sprintf("; did you mean `%s --%s`?", name, word)
	case findFlag(command.Flags, "to") != nil:
		return fmt.Sprintf("; did you mean `%s --to %s`?", name, word)
	case findFlag(command.Flags, "service") != nil:
		return "; a service is chosen with --service NAME."
	}
	return "."
}
