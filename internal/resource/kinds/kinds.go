// Package kinds knows every kind of step.
package kinds

import (
	"baton/internal/config"
	"baton/internal/resource"
	"baton/internal/resource/command"
	"baton/internal/resource/ocf"
	"baton/internal/resource/postgresql"
	"baton/internal/resource/process"
	"baton/internal/resource/systemd"
)

// table is where a kind is registered.
var table = map[config.StepKind]resource.New{
	config.StepCommand: command.New,
	config.StepOCF:     ocf.New,
	config.StepProcess: process.New,
	config.StepSystemd: systemd.New,

	config.StepPostgreSQL: postgresql.New,
}
