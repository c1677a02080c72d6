package ocf

import (
	"os"
	"os/user"
	"testing"

	"baton/internal/config"
	"baton/internal/resource"
)

func TestAStepsUserCanReachItsStateThoughAnotherStepMadeTheFolder(t *testing.T) {
	t.Parallel()
	self, err := user.Current()
	if err != nil {
		t.Fatal(err)
	}
	steps := t.TempDir() + "/steps"
	if err := os.Mkdir(steps, 0o700); err != nil {
		t.Fatal(err)
	}
	if _, err := (agent{config.Step{User: self.Username}, resource.Host{StateDir: steps}}).makeStateDir(t.Context()); err != nil {
		t.Fatal(err)
	}
	if info, err := os.Stat(steps); err != nil || info.Mode()&0o001 == 0 {
		t.Errorf("another user cannot enter %v (%v)", info, err)
	}
}
