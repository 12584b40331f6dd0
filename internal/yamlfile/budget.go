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
	// alwaysAfforded is how many bytes a load may take before the Budget is asked. So
	// small rule sets always load, however full the buckets have made the process.
	alwaysAfforded = 2 << 20
	// spendingStep is how many bytes are reserved ahead each time that it is asked.
	spendingStep = 512 << 10
)

// Spending adds up the many small allocations of one load, and asks a Budget about them in
// a few large steps. Its zero value allows everything.
//
// It measures nothing: callers announce a rough figure before they allocate. Once the
// Budget has refused, every later Spend fails, so a load winds down without each caller
// having to pass an error up. Whoever began the load must look at Err when it ends.
type Spending struct {
	Budget Budget // nil for no bound
	// Err is the Budget's refusal, which is final.
	Err error

	// spent is all the bytes announced so far.
	spent int
	// spentWhenAsked is what spent was when the Budget was last asked.
	spentWhenAsked int
	// margin is reserved on top, for an allocation that may come at any time, unannounced.
	margin int
}

// Spend reports whether some more bytes, a rough figure, can be allocated.
func (s *Spending) Spend(bytes int) bool {
	s.spent += bytes
	isCovered := s.spent <= max(alwaysAfforded, s.spentWhenAsked+spendingStep)
	if s.Budget != nil && s.Err == nil && !isCovered {
		s.Budget.Pause()
		s.spentWhenAsked = s.spent
		s.Err = s.Budget.Reserve(bytes + spendingStep + s.margin)
	}
	return s.Err == nil
}

// A budgetedText is the text that the YAML library reads. The library knows of no budget,
// so its memory is estimated from what it has read, and it is stopped by a failed Read.
type budgetedText struct {
	io.Reader
	spending *Spending

	bytesRead int
	// flowDepth is the number of [ and { that are open.
	flowDepth int
	// flowMarks counts the brackets, commas and colons since the outermost was opened.
	flowMarks int
}

func (t *budgetedText) Read(into []byte) (int, error) {
	const (
		costPerByte     = 40
		costPerFlowMark = 500
	)
	// No one read may cost more than is reserved in one step.
	most := min(len(into), spendingStep/costPerByte)
	n, err := t.Reader.Read(into[:most])
	t.bytesRead += n
	t.countFlowMarks(into[:n])

	// The library keeps a scalar, and all the tokens of a flow collection that might
	// be a key, each in one slice that it copies to grow.
	t.spending.margin = 2*t.bytesRead + t.flowMarks*costPerFlowMark
	if !t.spending.Spend(n * costPerByte) {
		return 0, t.spending.Err
	}
	return n, err
}

// countFlowMarks estimates the tokens of the flow collection that is open. It does not
// know quotations or comments, and counts the marks in those too.
func (t *budgetedText) countFlowMarks(text []byte) {
	for _, c := range text {
		switch c {
		case '[', '{':
			t.flowDepth++
			t.flowMarks++
		case ']', '}':
			t.flowDepth = max(t.flowDepth-1, 0)
			t.flowMarks++
		case ',', ':':
			t.flowMarks++
		}
		if t.flowDepth == 0 {
			t.flowMarks = 0
		}
	}
}
