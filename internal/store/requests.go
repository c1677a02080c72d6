package store

import (
	"context"

	"baton/internal/record"
	"baton/lease"
)

// requestsKey is no part of a snapshot, so the nodes never read it.
const requestsKey = "requests"

// MaxRequests is how many changes over HTTP are kept.
const MaxRequests = 100

// Requests returns the latest changes over HTTP, oldest first. A damaged record counts as none, so it blocks no change.
func (s *Store) Requests(ctx context.Context) ([]record.Request, error) {
	response, err := s.client.Txn(ctx, lease.Txn{Then: []lease.Op{lease.Get(s.root + requestsKey)}})
	if err != nil || len(response.KVs()) == 0 {
		return nil, err
	}
	requests, _ := decode[record.Requests](response.KVs()[0])
	return requests.List, nil
}

func (s *Store) putRequests(list []record.Request) lease.Op {
	return lease.Put(s.root+requestsKey, encode(record.Requests{Format: record.Format, List: list[max(0, len(list)-MaxRequests):]}))
}
