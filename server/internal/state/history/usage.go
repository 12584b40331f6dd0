// Package history keeps what each consumer used, by the hour and by the day.
//
// A Recorder sums usage in memory and adds it to a Store every few seconds. Stores
// know only names and bytes, so all the arithmetic is here, once.
package history

// Usage is what one consumer did in some time.
type Usage struct {
	Allowed, Denied int64
	// Requests is hits x cost, as a limit without a meter counts them, less refunds.
	Requests Quantity
	Figures  []Figure
}

// A Figure is a part of usage that not every consumer has.
type Figure struct {
	Name
	Quantity
}

// A Name says what a figure counts.
type Name struct {
	Kind Kind
	// Label is the name of a meter or a limit. Owner is whose limit it is, unless it
	// is of the consumer's own plan.
	Owner, Label string
}

func (n Name) String() string {
	if n.Owner == "" {
		return n.Label
	}
	return n.Owner + "/" + n.Label
}

// A Kind is a kind of figure. The values are stored.
type Kind byte

// The kinds of figure.
const (
	Units         Kind = 'u' // of a meter, after settlements and refunds
	Estimated     Kind = 'e' // of a meter, as first charged
	DeniedBy      Kind = 'd' // calls that a limit denied
	OverLimit     Kind = 'o' // calls that were allowed past a limit
	RefusedProbes Kind = 'p' // it has no label
)

// Count adds to a figure.
func (u *Usage) Count(name Name, q Quantity) {
	for i := range u.Figures {
		if f := &u.Figures[i]; f.Name == name {
			f.Quantity = f.Plus(q)
			return
		}
	}
	u.Figures = append(u.Figures, Figure{name, q})
}

// Add adds other to u.
func (u *Usage) Add(other *Usage) {
	u.Allowed, u.Denied, u.Requests = u.Allowed+other.Allowed, u.Denied+other.Denied, u.Requests.Plus(other.Requests)
	for _, f := range other.Figures {
		u.Count(f.Name, f.Quantity)
	}
}

// Reset empties u, and keeps its memory.
func (u *Usage) Reset() { *u = Usage{Figures: u.Figures[:0]} }

// IsEmpty reports whether nothing has been counted.
func (u *Usage) IsEmpty() bool {
	return u.Allowed == 0 && u.Denied == 0 && u.Requests == Quantity{} && len(u.Figures) == 0
}
