//go:build system

package packaging

import (
	"os"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"
)

type manifest struct {
	Kind string
	Spec struct {
		Template struct {
			Spec struct {
				Containers []struct {
					Name    string
					Command []string
					Env     []struct {
						Name, Value string
						ValueFrom   yaml.Node `yaml:"valueFrom"`
					}
				}
			}
		}
	}
}

func TestSystemKubernetesSettingsLoad(t *testing.T) {
	t.Parallel()
	file, err := os.Open(repo + "/examples/kubernetes/statefulset.yaml")
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	var set manifest
	for decoder := yaml.NewDecoder(file); set.Kind != "StatefulSet"; {
		if err := decoder.Decode(&set); err != nil {
			t.Fatal(err)
		}
	}
	sidecar := set.Spec.Template.Spec.Containers[1]

	emptyDir, bin := t.TempDir(), t.TempDir()
	run(t, "chmod", "777", emptyDir)
	run(t, "ln", "-s", built(t, "baton-linux-%s"), bin+"/baton")
	local := strings.NewReplacer("/run/baton", emptyDir, "baton run", "baton check --print")
	argv := []string{"env", "-i", "PATH=" + bin + ":/usr/bin:/bin", "BATON_CONFIG=none"}
	for _, variable := range sidecar.Env {
		if !variable.ValueFrom.IsZero() {
			variable.Value = "web-0"
		}
		argv = append(argv, variable.Name+"="+local.Replace(variable.Value))
	}
	for _, word := range sidecar.Command {
		argv = append(argv, local.Replace(word))
	}
	out := run(t, argv...)
	contains(t, out, "web-0", "etcd-2.etcd:2379", "127.0.0.1:8080", "rm -f /www/index.html", emptyDir)
	if strings.Contains(out, "BATON_HOOKS") || strings.Contains(out, "BATON_HEALTH") {
		t.Errorf("a variable was not understood:\n%s", out)
	}
}
