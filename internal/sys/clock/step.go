package clock

import "time"

// InStep returns when something that recurs, and was last done at last, is next due: between half
// a period and a whole one later, and soon at the multiples of the period. A process's
// recurring work then shares its wake-ups, which cost more than the work does.
func InStep(last, period time.Duration) time.Duration {
	return max(last-last%period+period, last+period/2)
}

// UntilStep returns how long to wait for InStep.
func UntilStep(last, period time.Duration) time.Duration { return InStep(last, period) - Now() }
