// Baton keeps a service, and its floating address, on one healthy host of a group.
package main

import (
	"os"

	"baton/internal/cli"
)

func main() {
	os.Exit(cli.Main(os.Args))
}
