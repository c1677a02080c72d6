package core

import (
	"testing"

	"baton/internal/record"
)

func TestAnOperatorsWordEndsEvenAFrozenTermAndProvesItsHolderStopped(t *testing.T) {
	s := &record.Snapshot{Term: heldBy("b")}
	s.Term.Frozen = true
	if c := ConfirmOff(s, "b"); c.Term.IsHeld() || c.Term.Suspect("b") != nil || c.Lock != record.DropLock {
		t.Errorf("got %+v", c.Term)
	}
	if c := ConfirmOff(s, "c"); c != nil {
		t.Errorf("nothing waits for c, but got %+v", c.Term)
	}
}
