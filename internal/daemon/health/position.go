package health

import (
	"context"
	"fmt"

	"baton/hooks"
	"baton/internal/record"
)

// Position runs a command that prints a number. Bound it with ctx or the
// command's timeout.
func Position(ctx context.Context, e Exec) (record.Number, error) {
	res := e.run(ctx, true)
	if !res.OK() {
		return record.Number{}, fmt.Errorf("health.position: %s", res)
	}
	if res.StdoutCut {
		return record.Number{}, fmt.Errorf("health.position printed more than %d bytes; make it print one number", hooks.MaxStdout)
	}
	n, err := record.ParseNumber(res.Stdout)
	if err != nil {
		return record.Number{}, fmt.Errorf("health.position: %w; make it print one number", err)
	}
	return n, nil
}
