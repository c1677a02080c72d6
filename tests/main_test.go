// Package tests runs the whole baton binary on a lab network. See package harness.
package tests

import (
	"testing"

	"baton/tests/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }
