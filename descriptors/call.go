package descriptors

import (
	"errors"
	"fmt"
	"math"

	"github.com/tollgate-rls/tollgate/config"
)

// The bounds of a call.
const (
	MaxDescriptors = 1024
	// MaxEntries is how many entries every descriptor of the largest call may have. Some may have
	// more, so long as the call keeps within MaxCallEntries.
	MaxEntries = 64
	// MaxDepth bounds the entries of one descriptor. Rules can have as many levels.
	MaxDepth = 1024
	// MaxCallEntries bounds the entries of all the descriptors together.
	MaxCallEntries = MaxDescriptors * MaxEntries
)

// ErrInvalid is wrapped by every error that the caller is to blame for.
var ErrInvalid = errors.New("invalid call")

// Errors for calls past their bounds.
var (
	ErrTooManyDescriptors = fmt.Errorf("%w: it is past the limit of %d descriptors", ErrInvalid, MaxDescriptors)
	ErrTooManyEntries     = fmt.Errorf("%w: it is past the limit of %d entries in a descriptor, or %d in all",
		ErrInvalid, MaxDepth, MaxCallEntries)
)

// A Call is one question from Envoy. Its strings are bytes, not always UTF-8.
type Call struct {
	Domain      string
	Descriptors []Descriptor
	Hits        uint32 // for descriptors without their own; 0 means 1
}

// A Descriptor is a list of entries to be limited.
type Descriptor struct {
	Entries  []Entry
	Hits     uint64
	HasHits  bool      // Hits is given, even as 0, and the call's do not apply
	Refund   bool      // the hits are given back, not charged
	Override *Override // or nil
}

// An Entry is a key and its value.
type Entry struct{ Key, Value string }

// An Override is a limit that the call brings along. It stands in for the rates of the
// descriptor's rule, but not for the rule's plan or its limits on requests in flight.
type Override struct {
	Amount        uint32
	Unit          uint32 // numbered as config.Unit is
	Multiplier    uint32 // how many units make the period; 1 unless it is given
	HasMultiplier bool
}

// HitsOf returns the hits of one of the call's descriptors.
func (c *Call) HitsOf(d *Descriptor) uint64 {
	if d.HasHits {
		return d.Hits
	}
	return uint64(max(c.Hits, 1))
}

func (c *Call) validate() error {
	switch {
	case c.Domain == "":
		return fmt.Errorf("%w: the domain is empty", ErrInvalid)
	case len(c.Descriptors) == 0:
		return fmt.Errorf("%w: it has no descriptors", ErrInvalid)
	case len(c.Descriptors) > MaxDescriptors:
		return ErrTooManyDescriptors
	}
	var entries int
	for i := range c.Descriptors {
		d := &c.Descriptors[i]
		entries += len(d.Entries)
		if len(d.Entries) > MaxDepth || entries > MaxCallEntries {
			return ErrTooManyEntries
		}
		if d.Override == nil {
			continue
		}
		if fault := d.Override.fault(); fault != "" {
			return fmt.Errorf("%w: the limit override of descriptor %d %s", ErrInvalid, i+1, fault)
		}
	}
	return nil
}

// fault says what is wrong with an override, as the end of a sentence, or returns "".
func (o *Override) fault() string {
	unit := config.Unit(o.Unit).Duration()
	switch {
	case o.Unit > math.MaxUint8 || unit == 0:
		// A config.Unit is one byte, so a larger number could have passed for one.
		return "has no valid unit"
	case o.HasMultiplier && o.Multiplier == 0:
		return "has a unit_multiplier of 0"
	case int64(o.Multiplier) > int64(config.MaxPeriod/unit):
		// This divides, since the period itself could overflow.
		return "has a period past the limit of ten years"
	}
	return ""
}

// find returns the value of the first entry with a key.
func (d *Descriptor) find(key string) (value string, ok bool) {
	for _, entry := range d.Entries {
		if entry.Key == key {
			return entry.Value, true
		}
	}
	return "", false
}
