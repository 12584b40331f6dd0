package backend

import (
	"errors"
	"io"
)

// ErrDamaged is wrapped by Restore's error when a snapshot is not as it was saved.
var ErrDamaged = errors.New("the snapshot is damaged")

// A Saver is a store in memory that can outlast its process.
type Saver interface {
	// Save writes a snapshot. Calls may go on meanwhile, so it need not be of one instant.
	Save(io.Writer) error
	// Restore adds what a snapshot holds, or nothing if its checksum is wrong. It needs
	// a SectionReader because it reads the snapshot twice, first to check it.
	Restore(*io.SectionReader) error
}
