package supervisor_test

import (
	"strings"
	"testing"

	"baton/supervisor"
)

func TestALibraryNodeCannotBeAnEtcdMember(t *testing.T) {
	err := supervisor.Run(t.Context(), supervisor.Config{Service: "db", Node: "a", Settings: map[string]string{"etcd.embedded.members": "a=127.0.0.1"}})
	if err == nil || !strings.Contains(err.Error(), "only `baton run` can run an etcd member") {
		t.Fatalf("got %v", err)
	}
}
