package receipt

import (
	"slices"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/receipt/fine"
)

// A Stamp is what usage history counted for one consumer on one meter. Without it a
// settlement could not tell whose history to correct, since the buckets that it names
// may be a group's, or have hashed keys, and there may be none.
type Stamp struct {
	Consumer string // empty if no record could have its id
	Meter    string // empty in the stamp of the call itself
	At       int64  // microseconds since the Unix epoch
	// What was counted is Hits x Cost x Weight.
	Hits   uint64
	Cost   config.Amount // the rule's
	Weight config.Amount // of one hit, as first charged
	// WeightRest is the rest of a weight with over six places, as fine.Weight.Split gives it.
	WeightRest int64
	// Exact is set if history counted that product whole. Earlier releases round it to six places.
	Exact bool
	// Unsettled is set if history counted the call among the meter's unsettled ones.
	Unsettled bool
	// Subscription is the plan, group and billing cycle that the call was counted under, as usage
	// history encodes them.
	Subscription string
}

// These are the bits of a stamp's flags.
const (
	stampIsExact = 1 << iota
	stampIsUnsettled
)

func (s *Stamp) append(b []byte) []byte {
	// Earlier releases take every stamp for a meter's, so a call's own is of a kind that they pass over.
	kind := uint64(stampKind)
	if s.Meter == "" {
		kind = callStampKind
	}
	var flags uint64
	if s.Exact {
		flags |= stampIsExact
	}
	if s.Unsettled {
		flags |= stampIsUnsettled
	}
	// Earlier releases pass over the last two.
	numbers := []uint64{kind, uint64(s.At), s.Hits, uint64(s.Cost), uint64(s.Weight), encodeRest(s.WeightRest), flags}
	if s.Subscription == "" {
		return appendRecord(b, numbers, s.Consumer, s.Meter)
	}
	return appendRecord(b, numbers, s.Consumer, s.Meter, s.Subscription)
}

// withoutRepeats leaves each consumer's subscription in only the first of its stamps, to save room.
func (e *Encoder) withoutRepeats(stamps []Stamp) []Stamp {
	if len(stamps) < 2 {
		return stamps
	}
	e.stampList = append(e.stampList[:0], stamps...)
	stamps = e.stampList
	for i := range stamps {
		if subscriptionIn(stamps[:i], stamps[i].Consumer) == stamps[i].Subscription {
			stamps[i].Subscription = ""
		}
	}
	return stamps
}

// subscriptionIn returns the last subscription that some stamps give a consumer, or "".
func subscriptionIn(stamps []Stamp, consumer string) string {
	for _, stamp := range slices.Backward(stamps) {
		if stamp.Consumer == consumer && stamp.Subscription != "" {
			return stamp.Subscription
		}
	}
	return ""
}

// stamp reads the rest of a record whose kind has been read. It follows some earlier stamps.
func (in *recordReader) stamp(earlier []Stamp) (s Stamp) {
	s.At = int64(in.number(maxExact))
	s.Hits = in.anyNumber()
	s.Cost = in.amount(config.MaxAmount)
	s.Weight = in.amount(config.MaxAmount)
	if len(in.numbers) > 0 {
		s.WeightRest = in.restOf(s.Weight)
	}
	if len(in.numbers) > 0 {
		flags := in.anyNumber()
		s.Exact = flags&stampIsExact != 0
		s.Unsettled = flags&stampIsUnsettled != 0
	}
	s.Consumer = in.text()
	s.Meter = in.text()
	s.Subscription = subscriptionIn(earlier, s.Consumer)
	if len(in.texts) > 0 {
		// It is binary, and so no text.
		s.Subscription = in.texts[0]
	}
	return s
}

// encodeRest writes the rest of a weight, which is within half a millionth either way, as a
// number that is not negative. A rest of 0, which is the usual one, takes one byte.
func encodeRest(rest int64) uint64 {
	if rest < 0 {
		rest += fine.RestsInAMillionth
	}
	return uint64(rest)
}

// restOf reads what encodeRest wrote for a weight.
func (in *recordReader) restOf(weight config.Amount) int64 {
	rest := int64(in.number(fine.RestsInAMillionth - 1))
	if rest < fine.RestsInAMillionth/2 {
		return rest
	}
	if weight == 0 {
		in.Fail() // the weight would be negative
		return 0
	}
	return rest - fine.RestsInAMillionth
}
