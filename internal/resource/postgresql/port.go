package postgresql

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
)

var (
	errSquatter  = errors.New("another program listens on port")
	errPortFreed = errors.New("PostgreSQL started while another program had its port")
)

// checkPort makes sure that whoever connects to the port gets this server. PostgreSQL
// starts with a mere warning if another program has the port for some of the addresses.
func (s *server) checkPort(postmaster int) error {
	return s.asOwner(func() error {
		fds, err := os.ReadDir(procFile(postmaster, "fd"))
		if err != nil {
			return err
		}
		var own []string
		for _, fd := range fds {
			target, _ := os.Readlink(procFile(postmaster, "fd/"+fd.Name())) // it may have been closed
			own = append(own, target)
		}
		for _, inode := range listeners(postmaster, s.Port) {
			if !slices.Contains(own, "socket:["+inode+"]") {
				s.shared.Store(int64(postmaster))
				return fmt.Errorf("%w %d; stop it, and keep it from starting", errSquatter, s.Port)
			}
		}
		if s.shared.Load() == int64(postmaster) {
			return errPortFreed
		}
		return nil
	})
}

// listeners returns the inodes of the sockets that listen on a TCP port, where a process is.
func listeners(pid, port int) (inodes []string) {
	const listening = "0A"
	for _, table := range []string{"net/tcp", "net/tcp6"} {
		f, err := os.Open(procFile(pid, table))
		if err != nil {
			continue // IPv6 may be off
		}
		for lines := bufio.NewScanner(f); lines.Scan(); {
			row := strings.Fields(lines.Text())
			if len(row) > 9 && row[3] == listening && strings.HasSuffix(row[1], fmt.Sprintf(":%04X", port)) {
				inodes = append(inodes, row[9])
			}
		}
		_ = f.Close() // it was only read
	}
	return inodes
}
