package store

import (
	"testing"

	"baton/internal/lease"
	"baton/internal/record"
)

func TestDataIndexDoesNotDrift(t *testing.T) {
	data := record.Data{Format: 1, Seq: 12, Term: 7, AppVersion: "2.1"}
	wantPinned(t, "data_index", dataIndex{Data: data, Receipts: []record.Instance{0xa1, 0xb2}})
	if got, err := decode[record.Data](lease.KV{Value: pinned(t, "data_index")}); got != data || err != nil {
		t.Errorf("a node reads %+v, %v", got, err)
	}
}
