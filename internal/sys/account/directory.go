package account

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"syscall"
	"time"

	"baton/internal/sys/proc"
	"baton/internal/sys/program"
)

const (
	askLimit  = 2 * time.Second
	askAgain  = time.Minute
	maxAnswer = 1 << 20
	askScript = `getent passwd -- "$1" && id -G -- "$1"`
)

// nameService knows the users of LDAP, SSSD and the like, which a static binary cannot load.
// It keeps each user's last answer: a demotion is needed just when the network is gone.
type nameService struct {
	path  string
	mu    sync.Mutex
	known map[string]answer
}

type answer struct {
	account *Account
	asked   time.Time
}

var directory = &nameService{path: program.DefaultPath, known: map[string]answer{}}

// find waits only for a user that it has never found.
func (d *nameService) find(name string) (*Account, error) {
	d.mu.Lock()
	last, known := d.known[name]
	if known && time.Since(last.asked) > askAgain {
		d.known[name] = answer{last.account, time.Now()}
		go func() { _, _ = d.learn(name) }() // the last answer stands
	}
	d.mu.Unlock()
	if known {
		return last.account, nil
	}
	return d.learn(name)
}

func (d *nameService) learn(name string) (*Account, error) {
	text, err := d.ask(name)
	if err != nil {
		return nil, fmt.Errorf("cannot look up user %q: %w", name, err)
	}
	lines := strings.Split(strings.TrimSpace(text), "\n")
	entry := strings.Split(lines[0], ":")
	if len(lines) != 2 || len(entry) != 7 {
		return nil, fmt.Errorf("there is no user %q in /etc/passwd or through getent; create the user, or correct the name", name)
	}
	a, err := parse(entry[0], entry[5], entry[2], entry[3], strings.Fields(lines[1]))
	if err == nil {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.known[name] = answer{a, time.Now()}
	}
	return a, err
}

func (d *nameService) ask(name string) (string, error) {
	r, w, err := os.Pipe()
	if err != nil {
		return "", err
	}
	defer r.Close()
	null, err := os.OpenFile(os.DevNull, os.O_RDWR, 0)
	if err != nil {
		return "", errors.Join(err, w.Close())
	}
	defer null.Close()
	child, err := proc.Spawn([]string{program.Shell, "-c", askScript, "baton-getent", name}, program.Shell, &os.ProcAttr{
		Dir: "/", Env: []string{"PATH=" + d.path}, Files: []*os.File{null, w, null}, Sys: &syscall.SysProcAttr{Setpgid: true},
	})
	_ = w.Close()
	if err != nil {
		return "", err
	}
	_ = r.SetReadDeadline(time.Now().Add(askLimit))
	text, err := io.ReadAll(io.LimitReader(r, maxAnswer))
	_ = syscall.Kill(-child.Pid, syscall.SIGKILL)
	go func() { _, _ = child.Wait() }()
	if err != nil {
		return "", ErrNoAnswer
	}
	return string(text), nil
}
