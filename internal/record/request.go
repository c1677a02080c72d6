package record

import "time"

// Requests are the latest changes that were asked for over HTTP, oldest first.
// They are for people, and no decision rests on them.
type Requests struct {
	Format int       `json:"format"`
	List   []Request `json:"list"`
}

// Request is one change that was written.
type Request struct {
	At   time.Time `json:"at"`   // by the wall clock of Via
	Term uint64    `json:"term"` // the latest at that time, or 0
	What string    `json:"what"` // as on the command line: "maintenance a on"
	From string    `json:"from"` // the client's address
	Via  string    `json:"via"`  // the node that it asked
}
