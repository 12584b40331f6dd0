package framed

import "time"

// A connection remembers the receipts of its latest answers in two generations, and these
// bound each. A reset follows its answer by about a round trip, and Envoy by default has at
// most 1,024 calls in flight.
const (
	maxSentReceipts     = 4096
	maxSentReceiptBytes = 2 << 20
	generationLength    = 15 * time.Second
)

// A sentAnswer is what is kept of a stream whose answer had a receipt.
type sentAnswer struct {
	hangUpUntil time.Time
	timeout     time.Duration // 0 unless the call had one, and was Refundable
	// The receipt is from start to end in the texts of its generation.
	start, end int32
}

type generation struct {
	answers map[uint32]sentAnswer // by stream
	texts   []byte
}

// sentReceipts holds the receipts of a connection's latest answers. When the newer generation is
// full or old, the older is forgotten. The zero value is empty, and holds no memory.
type sentReceipts struct {
	newer, older generation
	begunAt      time.Time // when newer was
}

// add copies a receipt.
func (s *sentReceipts) add(id uint32, receipt []byte, answer sentAnswer) {
	if len(s.newer.answers) >= maxSentReceipts || len(s.newer.texts) >= maxSentReceiptBytes {
		// A connection that is this busy will fill the next generation too, so that gets the memory.
		clear(s.older.answers)
		s.beginGeneration(generation{answers: s.older.answers, texts: s.older.texts[:0]}, time.Now())
	}
	newer := &s.newer
	if newer.answers == nil {
		newer.answers = map[uint32]sentAnswer{}
	}
	answer.start = int32(len(newer.texts))
	newer.texts = append(newer.texts, receipt...)
	answer.end = int32(len(newer.texts))
	newer.answers[id] = answer
}

// remove returns a stream's receipt, at most once.
func (s *sentReceipts) remove(id uint32) (receipt string, answer sentAnswer, ok bool) {
	from := &s.newer
	if _, isNewer := from.answers[id]; !isNewer {
		from = &s.older
	}
	answer, ok = from.answers[id]
	delete(from.answers, id)
	return string(from.texts[answer.start:answer.end]), answer, ok
}

func (s *sentReceipts) forgetOld(now time.Time) {
	if now.Sub(s.begunAt) >= generationLength {
		s.beginGeneration(generation{}, now)
	}
}

func (s *sentReceipts) beginGeneration(empty generation, now time.Time) {
	*s = sentReceipts{newer: empty, older: s.newer, begunAt: now}
}
