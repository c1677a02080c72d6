package folder

import (
	"strings"
	"testing"

	"baton/internal/config"
)

func TestTwoServicesCannotGateOnePort(t *testing.T) {
	file := func(name string, protocol config.Protocol) File {
		return File{Config: config.Config{File: name + ".yaml", Service: name, Fence: config.Fence{Ports: []config.Port{{Number: 53, Protocol: protocol}}}}}
	}
	files := []File{file("first", config.TCP), file("second", config.UDP), file("third", config.TCP)}
	Refuse(files)
	if err := files[2].Err; files[0].Err != nil || files[1].Err != nil || err == nil || !strings.Contains(err.Error(), "first.yaml already gates the port 53") {
		t.Errorf("got %v, %v and %v", files[0].Err, files[1].Err, err)
	}
}
