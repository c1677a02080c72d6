package supervisor_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"baton/supervisor"
)

// A job that runs on one node at a time.
func Example() {
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	ctx, stop := context.WithCancel(context.Background())
	defer stop()

	jobDone := make(chan struct{})
	close(jobDone) // no job runs yet
	err = supervisor.Run(ctx, supervisor.Config{
		Service:   "mailer",
		Node:      "a",
		Endpoints: []string{etcdEndpoint},
		RunDir:    dir,
		Settings:  map[string]string{"heartbeat.listen": "127.0.0.1:0"},
		Callbacks: supervisor.Callbacks{
			BecomeActive: func(_ context.Context, e supervisor.Event) error {
				done := make(chan struct{})
				jobDone = done
				go func() {
					defer close(done)
					fmt.Println(e.Node, "runs the job")
					stop() // ends the example
					<-e.Held.Done()
				}()
				return nil
			},
			// Another node starts on this callback's word, so it waits for the job's end.
			BecomeStandbyFromActive: func(ctx context.Context, e supervisor.Event) error {
				select {
				case <-jobDone:
					fmt.Println(e.Node, "has stopped the job")
					return nil
				case <-ctx.Done():
					return ctx.Err()
				}
			},
		},
	})
	if err != nil {
		fmt.Println(err)
	}
	// Output:
	// a runs the job
	// a has stopped the job
}
