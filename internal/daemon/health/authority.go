package health

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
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
		get   Probe
	)
	probeFor := func(pem []byte) Probe {
		mu.Lock()
		defer mu.Unlock()
		if !bytes.Equal(pem, known) {
			known, get = pem, nil
			if roots := x509.NewCertPool(); roots.AppendCertsFromPEM(pem) {
				get = httpWith(rawURL, &tls.Config{RootCAs: roots})
			}
		}
		return get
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
		if probe := probeFor(pem); probe != nil {
			return probe(ctx)
		}
		return Outcome{Fail, "the check's ca, " + caFile + ", holds no certificate in PEM form"}
	}
}
