// Package program finds the program that a command would run, and says what would keep it from starting.
// Its functions wait for the disk without limit, so call them through bounded.OnDisk.
package program

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	// Shell starts every command.
	Shell = "/bin/sh"
	// DefaultPath is searched where a command has no PATH.
	DefaultPath = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
	// MaxCommand is the most bytes in a shell string or in one argument.
	MaxCommand = 64 << 10
)

// DiskKey is the key for bounded.OnDisk under which the looks at one command take turns.
func DiskKey(script string, argv []string, dir string) string {
	return dir + "\x00" + script + "\x00" + strings.Join(argv, "\x00")
}

// CheckDir says why a working directory cannot be entered.
func CheckDir(dir string) error {
	if dir == "" {
		return nil
	}
	// The dot makes it need what entering needs.
	if err := unix.Stat(dir+"/.", new(unix.Stat_t)); err != nil && !errors.Is(err, unix.EINTR) {
		return fmt.Errorf("its working directory %s cannot be used: %w", dir, err)
	}
	return nil
}

// Resolve returns the program of a list, or nothing for a string.
func Resolve(script string, argv []string, dir string, env []string) (program string, err error) {
	if script != "" && len(argv) > 0 {
		return "", errors.New("it is both a shell string and an argument list; give one")
	}
	for _, word := range append([]string{script}, argv...) {
		if strings.Contains(word, "\x00") {
			return "", errors.New("the command contains a NUL byte; remove it")
		}
		if len(word) > MaxCommand {
			return "", fmt.Errorf("the command is longer than %d bytes; move it to a script", MaxCommand)
		}
	}
	// Reading the shell finds a hung root disk here, where that is harmless, and not in the vfork.
	if err := checkProgram(Shell, dir); err != nil || script != "" {
		return "", err
	}
	if program, err = lookPath(argv[0], dir, env); err != nil {
		return "", err
	}
	return program, checkProgram(program, dir)
}

// InDir makes a path absolute. It does not fold "..", which may follow a symlink.
func InDir(dir, path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	if abs, err := filepath.Abs(dir); err == nil {
		dir = abs
	}
	return dir + "/" + strings.TrimPrefix(path, "./")
}

// lookPath searches the command's PATH, which need not be ours.
func lookPath(name, dir string, env []string) (string, error) {
	if name == "" {
		return "", errors.New("the program's name is empty")
	}
	if strings.Contains(name, "/") {
		return InDir(dir, name), nil
	}
	search := DefaultPath
	for _, entry := range env {
		if value, ok := strings.CutPrefix(entry, "PATH="); ok {
			search = value
		}
	}
	unusable := ""
	for _, folder := range filepath.SplitList(search) {
		path := InDir(dir, filepath.Join(folder, name))
		if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() {
			if executable(path) {
				return path, nil
			}
			unusable = path
		}
	}
	if unusable != "" {
		return unusable, nil // checkProgram names the fault
	}
	if _, err := os.Stat(InDir(dir, name)); err == nil {
		return "", fmt.Errorf("%q is not in PATH; write ./%s for the file in the working directory", name, name)
	}
	return "", fmt.Errorf("%q is not in PATH (%s); install it or give its full path", name, search)
}

func executable(path string) bool {
	return unix.Faccessat(unix.AT_FDCWD, path, unix.X_OK, unix.AT_EACCESS) == nil
}

func checkProgram(path, dir string) error {
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist) && path == Shell:
		return errors.New(Shell + " does not exist, and hooks need it; use an image that has a shell")
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%s does not exist; create it or correct the path", path)
	case err != nil:
		return err
	case !info.Mode().IsRegular():
		return fmt.Errorf("%s is not a regular file; name a program", path)
	case info.Mode()&0o111 == 0:
		return fmt.Errorf("%s is not executable; run: chmod +x %s", path, path)
	case !executable(path):
		user, _ := unix.SetfsuidRetUid(-1) // only asks; this thread may be acting as a command's user
		return fmt.Errorf("%s is not executable by user %d; check its mode, and that its file system is not mounted noexec", path, user)
	}
	return checkInterpreter(path, dir)
}

func checkInterpreter(path, dir string) error {
	f, err := os.Open(path)
	if err != nil {
		return nil // a binary need not be readable
	}
	defer f.Close()
	head := make([]byte, 256) // as much as the kernel reads
	n, _ := f.Read(head)
	line, _, _ := bytes.Cut(head[:n], []byte{'\n'})
	if bytes.HasPrefix(line, []byte("\uFEFF#!")) {
		return fmt.Errorf("%s has a byte-order mark before its #! line; save it as UTF-8 without one", path)
	}
	rest, ok := strings.CutPrefix(string(line), "#!")
	if !ok {
		return nil
	}
	if strings.HasSuffix(rest, "\r") {
		return fmt.Errorf(`%s has Windows line endings (CRLF) in its #! line; run: sed -i 's/\r$//' %s`, path, path)
	}
	if words := strings.Fields(rest); len(words) > 0 && !executable(InDir(dir, words[0])) {
		return fmt.Errorf("%s has a bad interpreter: %q is missing or not executable; install it or correct the #! line", path, words[0])
	}
	return nil
}

// CheckFirstWord checks the program that FirstPath finds, if any.
func CheckFirstWord(script, dir string) error {
	if path := FirstPath(script); path != "" {
		return checkProgram(InDir(dir, path), dir)
	}
	return nil
}

// FirstPath returns the program that a shell string starts with, if that is a
// plain path. Anything that the shell would expand is left to the shell.
func FirstPath(script string) string {
	word := strings.TrimLeft(script, " \t\n")
	if end := strings.IndexAny(word, " \t\n;&|<>"); end >= 0 {
		word = word[:end]
	}
	if len(word) > 2 && slices.Contains([]byte(`"'`), word[0]) && word[len(word)-1] == word[0] {
		word = word[1 : len(word)-1]
	}
	if !strings.Contains(word, "/") || strings.ContainsAny(word, "$`'\"\\*?[]{}()~=#!") {
		return ""
	}
	return word
}
