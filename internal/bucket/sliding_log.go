package bucket

import (
	"cmp"
	"slices"

	"github.com/tollgate-rls/tollgate/backend"
)

// An Entry is one charge in a sliding log.
type Entry struct{ At, Tokens int64 }

// slidingLog remembers each charge for one period, oldest first. Used is their sum.
type slidingLog struct{}

func (slidingLog) start(*Bucket, *backend.Shape, int64) {}

func (slidingLog) rescale(b *Bucket, s *backend.Shape) bool {
	if outgrows(b.Used, b, s) {
		return false
	}
	b.Used, b.Log = 0, slices.Clone(b.Log)
	for i := range b.Log {
		b.Log[i].Tokens = repriced(b.Log[i].Tokens, b, s)
		b.Used += b.Log[i].Tokens
	}
	return true
}

func (slidingLog) advance(b *Bucket, s *backend.Shape, now int64) int64 {
	for len(b.Log) > 0 && b.Log[0].At+s.Period <= now {
		b.Used, b.Log = b.Used-b.Log[0].Tokens, b.Log[1:]
	}
	return b.Used
}

func (slidingLog) charge(b *Bucket, _ *backend.Shape, now, cost, beside int64) {
	b.Used += cost
	// An overdraft past MaxTokens comes off the oldest charges.
	for b.Used > backend.MaxTokens {
		excess := min(b.Used-backend.MaxTokens, b.Log[0].Tokens)
		if b.Used -= excess; excess == b.Log[0].Tokens {
			b.Log = b.Log[1:]
		} else {
			b.Log = withAdded(b.Log, 0, -excess)
		}
	}
	if i, found := slices.BinarySearchFunc(b.Log, beside, compareTime); found {
		b.Log = withAdded(b.Log, i, cost)
		return
	}
	entry := Entry{At: now, Tokens: cost}
	if n := len(b.Log); n > 0 {
		entry.At = max(now, b.Log[n-1].At)
		if n >= backend.MaxLogEntries {
			entry.Tokens += b.Log[n-1].Tokens
			b.Log = slices.Clip(b.Log[:n-1])
		}
	}
	b.Log = append(b.Log, entry)
}

func compareTime(e Entry, at int64) int { return cmp.Compare(e.At, at) }

func withAdded(log []Entry, i int, tokens int64) []Entry {
	log = slices.Clone(log)
	log[i].Tokens += tokens
	return log
}

func (slidingLog) refund(b *Bucket, _ *backend.Shape, cost int64, undoes backend.Reading) {
	log := slices.Clone(b.Log)
	for i := len(log) - 1; i >= 0 && cost > 0; i-- {
		if undoes.At == 0 || log[i].At == undoes.At {
			back := min(cost, log[i].Tokens)
			log[i].Tokens, b.Used, cost = log[i].Tokens-back, b.Used-back, cost-back
			if log[i].Tokens == 0 {
				log = slices.Delete(log, i, i+1)
			}
		}
	}
	b.Log = log
}

func (slidingLog) until(b *Bucket, s *backend.Shape, now, level int64) int64 {
	var wait int64
	for i, used := 0, b.Used; used > level; i++ {
		used, wait = used-b.Log[i].Tokens, b.Log[i].At+s.Period-now
	}
	return wait
}

func (slidingLog) horizon(b *Bucket, s *backend.Shape, now int64) (reset, keep int64) {
	if len(b.Log) > 0 {
		reset = b.Log[len(b.Log)-1].At + s.Period - now
	}
	return reset, reset
}
