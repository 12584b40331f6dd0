package estimated

// A sideTable holds values for those of a chunk's records that need one. A record names its
// value by a slot, which takes two bytes and is no pointer.
type sideTable[T comparable] struct {
	values []T
	free   []slot // were used, and can be again
}

// A slot numbers a sideTable's values from 1, leaving 0 for none.
type slot uint16

// get returns the zero value for no slot.
func (s *sideTable[T]) get(at slot) (value T) {
	if at != 0 {
		value = s.values[at-1]
	}
	return value
}

// set takes a slot if there is none, or frees it if the value is zero.
func (s *sideTable[T]) set(at *slot, value T) {
	var zero T
	switch {
	case value == zero:
		s.clear(at)
	case *at != 0:
		s.values[*at-1] = value
	case len(s.free) > 0:
		last := len(s.free) - 1
		*at = s.free[last]
		s.free = s.free[:last]
		s.values[*at-1] = value
	default:
		s.values = append(s.values, value)
		*at = slot(len(s.values))
	}
}

// clear frees a slot, if there is one.
func (s *sideTable[T]) clear(at *slot) {
	if *at == 0 {
		return
	}
	var zero T
	s.values[*at-1] = zero
	s.free = append(s.free, *at)
	*at = 0
	// Values cannot move while records name them, so memory goes back only when none is left.
	if len(s.free) == len(s.values) {
		*s = sideTable[T]{}
	}
}
