package store

import (
	"context"

	"baton/internal/record"
	"baton/lease"
)

// ordersKey is no part of a snapshot, so a service with no database never reads it.
const ordersKey = "postgresql_orders"

// ReadOrders returns the orders for the group's PostgreSQL servers, linearizably.
func (s *Store) ReadOrders(ctx context.Context) (record.Orders, error) {
	return s.commitOrders(ctx, lease.Txn{Then: []lease.Op{lease.Get(s.root + ordersKey)}})
}

// WriteOrders replaces the orders if they are still at next.Rev. Either way it returns them as they now are.
func (s *Store) WriteOrders(ctx context.Context, next record.Orders) (record.Orders, error) {
	key := s.root + ordersKey
	next.Format = record.Format
	return s.commitOrders(ctx, lease.Txn{
		If:   []lease.Cmp{lease.ModRevisionIs(key, next.Rev)},
		Then: []lease.Op{lease.Put(key, encode(next)), lease.Get(key)},
		Else: []lease.Op{lease.Get(key)},
	})
}

func (s *Store) commitOrders(ctx context.Context, txn lease.Txn) (record.Orders, error) {
	response, err := s.client.Txn(ctx, txn)
	if err != nil || len(response.KVs()) == 0 {
		return record.Orders{}, err
	}
	kv := response.KVs()[0]
	orders, err := decode[record.Orders](kv)
	orders.Rev = kv.ModRevision
	return orders, err
}

// WatchOrders calls hint whenever the orders may have changed, until ctx ends. hint must not block.
func (s *Store) WatchOrders(ctx context.Context, hint func()) {
	s.client.Watch(ctx, s.root+ordersKey, func(lease.KV) { hint() })
}
