package history

// Usage is what one consumer did in some time.
type Usage struct {
	// Allowed and Denied count calls.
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
	// Owner is the rule or the group whose limit it is. It is empty for a meter, and for
	// a limit of the consumer's own plan.
	Owner string
	// Label is the name of the meter or the limit.
	Label string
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
	Units          Kind = 'u' // of a meter, after settlements and refunds
	UnitsRest      Kind = 'r' // in millionths of a unit, what rounding each call's Units took away
	Estimated      Kind = 'e' // of a meter, as first charged
	Unsettled      Kind = 's' // calls that still stand at no true amount on a meter
	UnsettledUnits Kind = 'q' // the estimates of those calls
	DeniedBy       Kind = 'd' // calls that a limit denied
	OverLimit      Kind = 'o' // calls that were allowed past a limit
	RefusedProbes  Kind = 'p' // it has no label
)

// Count adds to a figure.
func (u *Usage) Count(name Name, q Quantity) {
	for i := range u.Figures {
		figure := &u.Figures[i]
		if figure.Name == name {
			figure.Quantity = figure.Plus(q)
			return
		}
	}
	u.Figures = append(u.Figures, Figure{Name: name, Quantity: q})
}

// Add adds other to u.
func (u *Usage) Add(other *Usage) {
	u.Allowed += other.Allowed
	u.Denied += other.Denied
	u.Requests = u.Requests.Plus(other.Requests)
	for _, f := range other.Figures {
		u.Count(f.Name, f.Quantity)
	}
}

// Rounded returns the usage as it is shown: each meter's UnitsRest is rounded, and is in its Units.
// So a sum of many small amounts is rounded only once.
func (u *Usage) Rounded() *Usage {
	rounded := &Usage{Allowed: u.Allowed, Denied: u.Denied, Requests: u.Requests}
	for _, f := range u.Figures {
		if f.Kind == UnitsRest {
			f.Kind = Units
			f.Quantity = f.asMillionths()
		}
		rounded.Count(f.Name, f.Quantity)
	}
	return rounded
}

// Reset empties u, and keeps its memory.
func (u *Usage) Reset() { *u = Usage{Figures: u.Figures[:0]} }

// IsEmpty reports whether nothing has been counted.
func (u *Usage) IsEmpty() bool {
	return u.Allowed == 0 && u.Denied == 0 && u.Requests == Quantity{} && len(u.Figures) == 0
}
