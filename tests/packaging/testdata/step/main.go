// Step makes one call to a systemd step, and prints the answer. It exits 1 if a start or a stop fails.
//
//	step start|late|stop|probe|check|preflight UNIT [TIMEOUT]
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"baton/internal/config"
	"baton/internal/resource"
	"baton/internal/resource/systemd"
)

func main() {
	call, timeout := os.Args[1], time.Minute
	var err error
	if len(os.Args) > 3 {
		if timeout, err = time.ParseDuration(os.Args[3]); err != nil {
			log.Fatal(err)
		}
	}
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	step := systemd.New(ctx, config.Step{Unit: os.Args[2]}, resource.Host{MayStart: func() bool { return call != "late" }, Ended: func(string) {}})
	show := func(s resource.Status) {
		fmt.Println(map[resource.State]string{resource.Failed: "Failed", resource.Stopped: "Stopped", resource.Running: "Running"}[s.State], s.Reason)
	}
	switch call {
	case "start", "late":
		err = step.Start(ctx)
	case "stop":
		err = step.Stop(ctx)
	case "probe":
		show(step.Probe(ctx))
	case "check":
		show(step.Check(ctx))
	case "preflight":
		traits, findings := step.Describe(ctx)
		fmt.Println("timeouts", traits.StartTimeout, traits.StopTimeout)
		findings = append(findings, step.Preflight(ctx)...)
		for _, f := range findings {
			fmt.Println(map[bool]string{true: "warning:", false: "error:"}[f.Warning], f.Text)
		}
		fmt.Println("findings:", len(findings))
	default:
		log.Fatal("unknown call ", call)
	}
	if err != nil {
		log.Fatal(err)
	}
}
