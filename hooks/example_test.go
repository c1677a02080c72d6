package hooks_test

import (
	"context"
	"fmt"
	"os"
	"time"

	"baton/hooks"
)

func Example() {
	result := hooks.Run(context.Background(), hooks.Spec{
		Command:       hooks.Command{Shell: `echo "promoting $BATON_NODE"`, Timeout: time.Minute},
		Env:           hooks.Environ(os.Environ(), hooks.Context{Hook: "become_active", Node: "db1"}),
		CaptureStdout: true,
	})
	fmt.Print(result.Stdout)
	fmt.Println(result.OK(), result)
	// Output:
	// promoting db1
	// true exit 0
}

// A timeout kills all that the command has started, even in the background.
func Example_timeout() {
	command := hooks.Command{Shell: "sleep 300 & sleep 300", Timeout: 100 * time.Millisecond}
	result := hooks.Run(context.Background(), hooks.Spec{Command: command})
	fmt.Println("timed out:", result.TimedOut)
	fmt.Println("survivors:", result.Survivors)
	// Output:
	// timed out: true
	// survivors: false
}
