package health

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"sync"

	"baton/internal/config"
	"baton/internal/sys/bounded"
)

const maxCAFile = 1 << 20

// HTTPWithCA is HTTP that trusts only the authorities in a PEM file.
// It reads the file for each check, so a renewed one needs no reload.
func HTTPWithCA(rawURL, caFile string) Probe {
	var (
		mu    sync.Mutex
		known []byte
		get   Probe // nil until a file is known
	)
	probeFor := func(pem []byte) (Probe, error) {
		mu.Lock()
		defer mu.Unlock()
		if get != nil && bytes.Equal(pem, known) {
			return get, nil
		}
		roots, err := config.Authorities(pem)
		if err != nil {
			return nil, err
		}
		known, get = pem, httpWith(rawURL, &tls.Config{RootCAs: roots})
		return get, nil
	}
	return func(ctx context.Context) Outcome {
		reading, cancel := impatient(ctx, diskPatience)
		defer cancel()
		var pem []byte
		err := bounded.OnDisk(reading, caFile, func() (err error) {
			pem, err = config.ReadFile(caFile, maxCAFile)
			return err
		})
		if err != nil {
			o := Outcome{Fail, fmt.Sprintf("cannot read the check's ca, %s: %v", caFile, err)}
			if errors.Is(err, bounded.ErrDisk) {
				o.Verdict = NoAnswer
			}
			return o
		}
		probe, err := probeFor(pem)
		if err != nil {
			return Outcome{Fail, fmt.Sprintf("the check's ca, %s, %v", caFile, err)}
		}
		return probe(ctx)
	}
}
