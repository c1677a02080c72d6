package guard

import (
	"os"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	deadlineSlots = 4096 // more than a folder has services; any beyond do without
	slotSize      = int(unsafe.Sizeof(atomic.Int64{}))
)

// sharedDeadlines is memory that the supervisor and the guard share, with a slot for each
// service. Every acknowledged heartbeat extends a deadline, and a message for each
// would be most of what an idle guard costs. So the supervisor only notes an
// extension in the slot, and the guard looks there whenever something else has woken it.
//
// A slot never holds more than the latest deadline, nor less than the earlier of the latest two.
// It only saves work: with a nil sharedDeadlines, every deadline is a message.
type sharedDeadlines struct {
	file   *os.File
	memory []byte
	taken  [deadlineSlots]bool // only the supervisor keeps this
}

// slotID counts from 1, and 0 is none.
type slotID int

func newSharedDeadlines() *sharedDeadlines {
	fd, err := unix.MemfdCreate("baton-deadlines", unix.MFD_CLOEXEC)
	if err != nil {
		return nil
	}
	file := os.NewFile(uintptr(fd), "deadlines")
	if file.Truncate(int64(deadlineSlots*slotSize)) == nil {
		if d, err := openSharedDeadlines(file); err == nil {
			return d
		}
	}
	file.Close()
	return nil
}

func openSharedDeadlines(file *os.File) (*sharedDeadlines, error) {
	memory, err := unix.Mmap(int(file.Fd()), 0, deadlineSlots*slotSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, os.NewSyscallError("mmap", err)
	}
	return &sharedDeadlines{file: file, memory: memory}, nil
}

// take returns a free slot, or 0.
func (d *sharedDeadlines) take() slotID {
	for i := 0; d != nil && i < deadlineSlots; i++ {
		if !d.taken[i] {
			d.taken[i] = true
			d.slot(slotID(i + 1)).Store(0)
			return slotID(i + 1)
		}
	}
	return 0
}

func (d *sharedDeadlines) free(id slotID) {
	if id != 0 {
		d.taken[id-1] = false
	}
}

func (d *sharedDeadlines) slot(id slotID) *atomic.Int64 {
	return (*atomic.Int64)(unsafe.Pointer(&d.memory[int(id-1)*slotSize]))
}

// close needs every user of a slot to be done.
func (d *sharedDeadlines) close() {
	if d != nil {
		_ = unix.Munmap(d.memory) // it fails only for memory that is not mapped
		d.file.Close()
	}
}
