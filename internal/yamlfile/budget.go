package yamlfile

import "io"

// A Budget shares a process's memory and time between loading rules and its other work.
type Budget interface {
	// Limit returns the most memory that the process may use.
	Limit() int64
	// Reserve returns an error if there is no room for some more bytes.
	Reserve(bytes int) error
	// Pause lets other work run. It is called about every millisecond.
	Pause()
}

const (
	// Small rule sets always load, however full the buckets have made the process.
	alwaysAfforded = 2 << 20
	spendingStep   = 512 << 10
)

// A Purse asks a Budget about a load's many small allocations in a few large steps.
type Purse struct {
	Budget Budget // nil for no bound
	// Err is the Budget's refusal, which is final.
	Err error

	spent, asked int
	// margin is for an allocation that may come at any time, unannounced.
	margin int
}

// Spend reports whether some more bytes, a rough figure, can be allocated.
func (p *Purse) Spend(bytes int) bool {
	p.spent += bytes
	if p.Budget != nil && p.Err == nil && p.spent > max(alwaysAfforded, p.asked+spendingStep) {
		p.Budget.Pause()
		p.asked, p.Err = p.spent, p.Budget.Reserve(bytes+spendingStep+p.margin)
	}
	return p.Err == nil
}

// A meteredText ends early once the purse is empty, which stops the library.
type meteredText struct {
	io.Reader
	purse *Purse

	read, flowDepth, flowMarks int
}

func (m *meteredText) Read(into []byte) (int, error) {
	const costPerByte, costPerFlowMark = 40, 500
	n, err := m.Reader.Read(into[:min(len(into), spendingStep/costPerByte)])
	for _, c := range into[:n] {
		switch c {
		case '[', '{':
			m.flowDepth++
		case ']', '}':
			m.flowDepth = max(m.flowDepth-1, 0)
		case ',', ':':
		default:
			continue
		}
		if m.flowMarks++; m.flowDepth == 0 {
			m.flowMarks = 0
		}
	}
	// The library keeps a scalar, and all the tokens of a flow collection that might
	// be a key, each in one slice that it copies to grow.
	m.read += n
	m.purse.margin = 2*m.read + m.flowMarks*costPerFlowMark
	if !m.purse.Spend(n * costPerByte) {
		return 0, m.purse.Err
	}
	return n, err
}
