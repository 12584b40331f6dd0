package estimated

// A shelf holds values for those of a chunk's records that need one.
type shelf[T comparable] struct {
	values []T
	free   []slot
}

// A slot numbers a shelf's values from 1, leaving 0 for none.
type slot uint16

// get returns the zero value for no slot.
func (s *shelf[T]) get(at slot) (value T) {
	if at != 0 {
		value = s.values[at-1]
	}
	return value
}

// set takes a slot if there is none, or frees it if the value is zero.
func (s *shelf[T]) set(at *slot, value T) {
	var zero T
	switch last := len(s.free) - 1; {
	case value == zero:
		s.clear(at)
	case *at != 0:
		s.values[*at-1] = value
	case last >= 0:
		*at, s.free = s.free[last], s.free[:last]
		s.values[*at-1] = value
	default:
		s.values = append(s.values, value)
		*at = slot(len(s.values))
	}
}

func (s *shelf[T]) clear(at *slot) {
	if *at == 0 {
		return
	}
	var zero T
	s.values[*at-1], s.free = zero, append(s.free, *at)
	*at = 0
	if len(s.free) == len(s.values) {
		*s = shelf[T]{}
	}
}
