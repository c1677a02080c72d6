//go:build system

package packaging

import (
	"debug/elf"
	"path/filepath"
	"regexp"
	"testing"
)

func TestSystemOneCommandBuildsEverything(t *testing.T) {
	t.Parallel()
	built(t, "baton-linux-%s") // so that two builds never compile the same thing at once
	out := t.TempDir()
	run(t, "env", "VERSION=v"+version, "OUT="+out, repo+"/packaging/build")
	run(t, "env", "-C", out, "sha256sum", "--check", "SHA256SUMS")
	for _, arch := range []struct {
		deb, rpm string
		machine  elf.Machine
	}{{"amd64", "x86_64", elf.EM_X86_64}, {"arm64", "aarch64", elf.EM_AARCH64}} {
		binary := filepath.Join(out, "baton-linux-"+arch.deb)
		file, err := elf.Open(binary)
		if err != nil {
			t.Fatal(err)
		}
		if file.Machine != arch.machine {
			t.Errorf("%s is for %v", binary, file.Machine)
		}
		for _, segment := range file.Progs {
			if segment.Type == elf.PT_INTERP || segment.Type == elf.PT_DYNAMIC {
				t.Errorf("%s is not static: it has %v", binary, segment.Type)
			}
		}
		file.Close()

		deb, unpacked := filepath.Join(out, "baton_"+version+"_"+arch.deb+".deb"), t.TempDir()
		contains(t, run(t, "dpkg-deb", "--field", deb), "Architecture: "+arch.deb, "Version: "+version)
		run(t, "dpkg-deb", "--extract", deb, unpacked)
		run(t, "cmp", binary, unpacked+"/usr/bin/baton")
		contains(t, run(t, "man", "--local-file", unpacked+"/usr/share/man/man8/baton.8.gz"), "switchover", "baton maintenance NODE on|off", "--config")
		contains(t, run(t, "bash", "-c", `. "$0"; COMP_WORDS=(baton swi) COMP_CWORD=1; _baton; echo "${COMPREPLY[@]}"`,
			unpacked+"/usr/share/bash-completion/completions/baton"), "switchover")

		rpm := []string{"rpm", "--dbpath", t.TempDir(), "--query", "--package", filepath.Join(out, "baton-"+version+"-1."+arch.rpm+".rpm")}
		contains(t, run(t, append(rpm, "--info", "--scripts", "--dump")...),
			"Architecture: "+arch.rpm, run(t, "sha256sum", binary)[:64]+" 0100755", "systemd-sysusers", "baton is still running",
			"/usr/lib/systemd/system/baton.service", "/usr/lib/systemd/system/baton@.service", "/usr/lib/sysusers.d/baton.conf",
			"/usr/share/man/man8/baton.8.gz", "/usr/share/bash-completion/completions/baton", "/usr/share/zsh/site-functions/_baton",
			"/usr/share/fish/vendor_completions.d/baton.fish", "/usr/share/doc/baton/examples/baton.yaml", "/etc/baton")
	}
}

func TestSystemThePackageHasTheWholeManual(t *testing.T) {
	t.Parallel()
	unpacked := t.TempDir()
	run(t, "dpkg-deb", "--extract", built(t, "baton_"+version+"_%s.deb"), unpacked)
	manual := unpacked + "/usr/share/doc/baton"
	expectNoDeadLink(t, manual)
	run(t, "env", "-C", manual, "ls", "README.md", "docs/configuration.md", "examples/baton.rules", "examples/nginx/baton.yaml", "packaging/prometheus/alerts.yaml")
	run(t, "test", "-x", manual+"/examples/redis/redis.sh")
}

func TestSystemAnotherModuleImportsTheClient(t *testing.T) {
	t.Parallel()
	lines := regexp.MustCompile("```sh\n(go mod edit [^`]*)```").FindStringSubmatch(run(t, "cat", repo+"/docs/applications.md"))
	if lines == nil {
		t.Fatal("the page has no replace line")
	}
	contains(t, run(t, "env", "-C", t.TempDir(), "sh", "-ec", `ln -s "$0" baton; mkdir app; cd app; go mod init example.com/app
		cp ../baton/examples/follower/main.go .
		`+lines[1]+`go build; go version -m app`, repo), "=>\t../baton")
}

func TestSystemGoInstallFromACloneRunsTheDemo(t *testing.T) {
	// Not parallel: the demo gives up after 40 s, and the other tests compile.
	clone, bin := filepath.Join(t.TempDir(), "clone"), t.TempDir()
	run(t, "git", "clone", "--quiet", "--depth=1", "file://"+repo, clone)
	run(t, "env", "-C", clone, "GOBIN="+bin, "go", "install", ".")
	run(t, "rm", "-rf", clone)
	contains(t, run(t, "env", "-C", bin, "./baton", "demo"), demoEnd)
}
