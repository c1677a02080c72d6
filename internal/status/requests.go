package status

import (
	"fmt"
	"time"

	"baton/internal/record"
)

// Request is a change that came over HTTP, in `baton history --json`. Fields may be added, but none changed.
type Request struct {
	At   time.Time `json:"at"`
	What string    `json:"what"` // as on the command line
	Over string    `json:"over"` // always "HTTP"
	From string    `json:"from"` // the client's address
	Via  string    `json:"via"`  // the node that it asked
}

// AddRequests puts each request with the term in which it was made. One from before the first term goes with that.
func AddRequests(history []Term, requests []record.Request) {
	for _, r := range requests {
		for i := range history {
			if history[i].Term == max(r.Term, 1) {
				history[i].Requests = append(history[i].Requests, Request{At: r.At, What: r.What, Over: "HTTP", From: r.From, Via: r.Via})
			}
		}
	}
}

// RequestsText lays the requests out below a history, with times in zone. Without any it is empty.
func RequestsText(requests []record.Request, zone *time.Location) string {
	if len(requests) == 0 {
		return ""
	}
	rows := [][]string{{"IN TERM", "WHEN", "CHANGE", "CAME"}}
	for _, r := range requests {
		rows = append(rows, []string{fmt.Sprint(r.Term), r.At.In(zone).Format("2006-01-02 15:04:05 MST"), r.What, "over HTTP from " + r.From + ", to " + r.Via})
	}
	return "\n" + Table(rows, maxText)
}
