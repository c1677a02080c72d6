// Follower is a counter that survives failovers. It runs on every node, beside
// baton, in the folder that holds baton.yaml. The active node counts, and hands
// each number to the standbys, whose data_changed hook keeps it in a file.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"os"
	"strconv"
	"time"

	"baton/client"
)

func main() {
	host, _ := os.Hostname()
	node := cmp.Or(os.Getenv("BATON_NODE"), host)
	c, err := client.New(client.Config{
		File: "baton.yaml", Node: node,
		Settings: map[string]string{"etcd.endpoints": os.Getenv("BATON_ETCD_ENDPOINTS")}, // if set
	})
	if err != nil {
		log.Fatal(err)
	}
	ctx := context.Background()
	go func() {
		for l := range c.Watch(ctx) {
			if l.Stale != nil {
				log.Printf("keeping the last answer: %v", l.Stale)
			} else {
				log.Printf("active: %s (term %d)", cmp.Or(l.Node, "nobody"), l.Term)
			}
		}
	}()
	for range time.Tick(time.Second) {
		if l, err := c.Leader(ctx); err == nil && l.Node == node {
			if err := count(ctx, c, l.Term); err != nil {
				log.Print(err)
			}
		}
	}
}

// count uses a number only once etcd has it. A node that has lost its term
// without knowing is refused there, so no number is used twice.
func count(ctx context.Context, c *client.Client, term uint64) error {
	text, err := os.ReadFile("count")
	if errors.Is(err, fs.ErrNotExist) {
		text, err = []byte("0"), nil
	}
	if err != nil {
		return err
	}
	last, err := strconv.Atoi(string(text))
	if err != nil {
		return err
	}
	next := []byte(strconv.Itoa(last + 1))
	if err := c.Put(ctx, term, "count", next); err != nil {
		return err
	}
	if err := os.WriteFile("count.next", next, 0o644); err != nil {
		return err
	}
	if err := os.Rename("count.next", "count"); err != nil {
		return err
	}
	fmt.Printf("%s\n", next)
	return nil
}
