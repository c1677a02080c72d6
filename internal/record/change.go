package record

// LockChange says what a Change does to the lock.
type LockChange uint8

const (
	KeepLock LockChange = iota
	TakeLock            // put the holder's name under the writer's lease
	DropLock
)

// Change is one compare-and-swap of the term, the control record or both. Each condition names a revision,
// so once it is false it stays false, and sending a Change twice is harmless.
type Change struct {
	IfTermRev int64
	IfLockRev int64 // 0 puts no condition on the lock

	// IfControlRev is a condition only with OnControl.
	OnControl    bool
	IfControlRev int64

	Term    *Term    // nil leaves it as it is
	Control *Control // likewise
	Lock    LockChange
	Key     Key // written unless zero
	// Archive is the finished term that Term replaces, to be kept in the history.
	Archive *Term
	// Requests, unless nil, replaces the list of changes that came over HTTP.
	Requests []Request
}

// Possible reports whether c would commit on s. Once it is false for a
// snapshot taken after c was decided, c is settled: it has committed or never will.
func (c *Change) Possible(s *Snapshot) bool {
	return s.TermRev == c.IfTermRev && (c.IfLockRev == 0 || s.Lock.Rev == c.IfLockRev) &&
		(!c.OnControl || s.ControlRev == c.IfControlRev)
}

// MemberChange is one compare-and-swap of a member's key.
type MemberChange struct {
	Node   string
	IfRev  int64   // 0: only if absent
	Member *Member // nil deletes the key
}
