package estimated

import "slices"

// A shelf holds values for the few of a chunk's records that need one. The zero
// value marks a free slot.
type shelf[T comparable] []T

// A slot numbers a shelf's values from 1, leaving 0 for none.
type slot uint16

// get returns the zero value for no slot.
func (s shelf[T]) get(at slot) (value T) {
	if at != 0 {
		value = s[at-1]
	}
	return value
}

// set takes a slot if there is none, or frees it if the value is zero.
func (s *shelf[T]) set(at *slot, value T) {
	var free T
	switch {
	case value == free:
		s.clear(at)
	case *at != 0:
		(*s)[*at-1] = value
	default:
		i := slices.Index(*s, free)
		if i < 0 {
			i, *s = len(*s), append(*s, free)
		}
		(*s)[i], *at = value, slot(i+1)
	}
}

func (s *shelf[T]) clear(at *slot) {
	if *at == 0 {
		return
	}
	var free T
	(*s)[*at-1], *at = free, 0
	if !slices.ContainsFunc(*s, func(value T) bool { return value != free }) {
		*s = nil
	}
}
