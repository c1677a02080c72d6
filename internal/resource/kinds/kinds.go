// Package kinds knows every kind of step.
package kinds

import (
	"baton/internal/config"
	"baton/internal/resource"
	"baton/internal/resource/ocf"
	"baton/internal/resource/systemd"
)

// table is where a kind is registered.
var table = map[config.StepKind]resource.New{
	// config.StepCommand

	config.StepOCF: ocf.New,

	// config.StepProcess

	config.StepSystemd: systemd.New,
}
