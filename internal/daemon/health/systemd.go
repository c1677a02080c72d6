package health

import (
	"context"

	"baton/internal/sys/sdunit"
)

// Systemd passes while the unit is active. It listens for the unit's changes until ctx ends.
func Systemd(ctx context.Context, name string, ends Ends) Probe {
	return unitOn(ctx, sdunit.SystemBus(), name, ends)
}

func unitOn(life context.Context, bus, name string, ends Ends) Probe {
	watch := sdunit.NewWatch(life, bus, sdunit.FullName(name), ends.report)
	return func(ctx context.Context) Outcome {
		ctx, cancel := impatient(ctx, sdunit.Patience)
		defer cancel()
		switch phase, reason, err := watch.Look(ctx); {
		case err != nil:
			return Outcome{NoAnswer, err.Error()}
		case phase != sdunit.Running:
			return Outcome{Fail, reason}
		}
		return passed
	}
}
