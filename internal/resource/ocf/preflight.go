package ocf

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"baton/hooks"
	"baton/internal/resource"
)

// maxValidation keeps a validate-all that hangs a warning, by ending it well before Preflight must answer.
const maxValidation = 10 * time.Second

func (a agent) Preflight(ctx context.Context) []resource.Finding {
	m, err := a.metadata(ctx)
	if err != nil {
		return []resource.Finding{{Part: "ocf", Text: err.Error()}}
	}
	found := a.checkPrivilege(ctx)
	warn := func(format string, args ...any) {
		found = append(found, resource.Finding{Text: fmt.Sprintf(format, args...), Warning: true})
	}
	if among(a.step.Agent, addressAgents) {
		warn("an address that %s raises does not expire with this node's deadline; list it in vip.addresses instead", a.step.Agent)
	}
	if dir := a.closedFolder(ctx); dir != "" {
		warn("user %s cannot enter %s, below which agents keep their state; allow it with chmod o+x, or RuntimeDirectoryMode=0711 under systemd", a.step.User, dir)
	}
	if m.Validates {
		// Only a warning: it often looks at what a standby lacks, such as files on the shared disk.
		if err := a.validate(ctx, m); err != nil {
			warn("%s doubts that it can run here: %v", a.step.Agent, err)
		}
	}
	return found
}

// validate gives the agent a folder of its own, since `baton check` must leave run_dir alone.
func (a agent) validate(ctx context.Context, m Metadata) error {
	dir, err := os.MkdirTemp("", "baton-ocf-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	if err := a.handOver(dir); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, min(m.Validate, maxValidation))
	defer cancel()
	return a.run(ctx, call{action: actionValidate, stateDir: dir}).err()
}

// ask runs a line of shell as the step would be run, so the answer holds for the step and not for this process.
func (a agent) ask(ctx context.Context, script string, env ...string) hooks.Result {
	return a.host.Run(ctx, hooks.Spec{Command: hooks.Command{Shell: script}, Env: env, CaptureStdout: true, KillLeftovers: true})
}

// identityScript prints the effective user and capabilities.
const identityScript = `while read -r key one two _; do case $key in Uid:) echo "$two";; CapEff:) echo "$one";; esac; done </proc/self/status`

func (a agent) checkPrivilege(ctx context.Context) []resource.Finding {
	if among(a.step.Agent, plainAgents) {
		return nil
	}
	var uid, capabilities uint64
	result := a.ask(ctx, identityScript)
	if _, err := fmt.Sscanf(result.Stdout, "%d\n%x", &uid, &capabilities); err != nil {
		return []resource.Finding{{Part: "user", Text: "cannot tell the step's privileges: " + result.String(), Warning: true}}
	}
	remedy := "run baton as root"
	if a.step.User != "" {
		remedy = "take user off this step, and run baton as root"
	}
	need, known := privilegeOf(a.step.Agent)
	finding := resource.Finding{Part: "user"}
	switch lacks := known && capabilities&(1<<need.bit) == 0; {
	case lacks && uid == 0:
		finding.Text = fmt.Sprintf("%s needs %s %s, and root lacks it here; add it to the unit's CapabilityBoundingSet, or to the container", a.step.Agent, need.name, need.use)
	case lacks:
		finding.Text = fmt.Sprintf("%s needs %s %s, and would run as user %d without it; %s", a.step.Agent, need.name, need.use, uid, remedy)
	case !known && uid != 0 && a.step.User == "":
		finding.Text, finding.Warning = fmt.Sprintf("%s would run as user %d, and most agents need root; if this one does, %s", a.step.Agent, uid, remedy), true
	default:
		return nil
	}
	return []resource.Finding{finding}
}

// closedScript prints the folder on the way to $dir that cannot be entered, if any.
const closedScript = `until [ -e "${dir:-/}" ]; do dir=${dir%/*}; done; [ -x "${dir:-/}" ] || printf %s "$dir"`

func (a agent) closedFolder(ctx context.Context) string {
	if a.step.User == "" || !filepath.IsAbs(a.stateDir()) {
		return ""
	}
	return a.ask(ctx, closedScript, "dir="+a.stateDir()).Stdout
}
