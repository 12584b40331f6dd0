package estimated

import (
	"encoding/binary"
	"math"
)

// A countReport is one replica's note about one bucket. It holds little-endian doubles at
// the offsets below, with times on the board's clock, and then steps that say how its count
// changes if nothing more is admitted.
//
// This is a stored format. It is read as it is, with no decoding, since a hot bucket has
// one from every replica at every exchange.
type countReport string

const (
	// doubleSize is the size of each field.
	doubleSize = 8
	// floatSize is the size of each half of a step.
	floatSize = 4
	// A step is two floats: microseconds after the report, and the count from then.
	stepSize = 2 * floatSize
)

// The offsets of a countReport's fields.
const (
	lapsesAt     = doubleSize * iota // when nothing in it matters any more
	reporter                         // the replica's id
	reportedAt                       // when it was made
	resetAt                          // the latest reset it knows of
	count                            // in the window, less refunds, which may be of peers' charges
	velocity                         // admitted, per second
	acceleration                     // the change in that, per second
	demand                           // offered, per second
	claim                            // the most it will admit before its next report
	reserve                          // the part of the room that it will use if the board goes away
	credit                           // untimed refunds, which are not in the count yet
	creditLapses                     // when the credit stops counting
	firstStep
)

func appendDouble(b []byte, value float64) []byte {
	return binary.LittleEndian.AppendUint64(b, math.Float64bits(value))
}

func appendFloat(b []byte, value float32) []byte {
	return binary.LittleEndian.AppendUint32(b, math.Float32bits(value))
}

func (r countReport) get(field int) float64 {
	return math.Float64frombits(binary.LittleEndian.Uint64([]byte(r[field : field+doubleSize])))
}

func (r countReport) time(field int) int64 { return int64(r.get(field)) }

func (r countReport) sameReporter(other countReport) bool {
	return r.get(reporter) == other.get(reporter)
}

// valid reports whether it has the length of a report, so that its fields and steps can be read.
func (r countReport) valid() bool { return len(r) >= firstStep && (len(r)-firstStep)%stepSize == 0 }

// step reads the step at an offset.
func (r countReport) step(at int) (after int64, left float64) {
	both := binary.LittleEndian.Uint64([]byte(r[at : at+stepSize]))
	after = int64(math.Float32frombits(uint32(both)))
	left = float64(math.Float32frombits(uint32(both >> 32)))
	return after, left
}

// left returns what remains of the count at a time, and when it next changes or 0.
func (r countReport) left(t int64) (left float64, nextFall int64) {
	left = r.get(count)
	from := r.time(reportedAt)
	for at := firstStep; at < len(r); at += stepSize {
		after, then := r.step(at)
		if from+after > t {
			return left, from + after
		}
		left = then
	}
	return left, 0
}

// emptyAt returns the time of the last step, or 0 if there is none.
func (r countReport) emptyAt() int64 {
	if len(r) == firstStep {
		return 0
	}
	after, _ := r.step(len(r) - stepSize)
	return r.time(reportedAt) + after
}

// admittedSince returns what its replica has probably admitted between the report and a
// time: v t + a t^2 / 2, and never more than it claimed.
func (r countReport) admittedSince(t int64) float64 {
	v := r.get(velocity)
	a := r.get(acceleration)
	age := seconds(max(t-r.time(reportedAt), 0))
	if a < 0 {
		// A falling rate stops at zero. Past that, the formula would take charges back.
		age = min(age, -v/a)
	}
	return min(v*age+a*age*age/2, r.get(claim))
}

// makeReport writes the counter's report, and starts measuring for the next.
func (s *Store) makeReport(c counter, now int64) countReport {
	sh := c.ensureSharing()
	c.unposted = false
	c.refunded = 0
	// Once a refund is posted, the room it made is everyone's.
	c.unreported = max(c.unreported, 0)
	c.measure(now, s.interval)
	sh.claim = s.makeClaim(c, now)
	sh.inFlight = c.unreported
	sh.awaitsReply = true

	// Peers must not count on refunds that have not been made yet.
	v := sh.velocity
	a := sh.acceleration
	if v < 0 {
		v = 0
		a = 0
	}
	lapses, creditEnds := s.reportLifetime(c, now)

	fields := [...]float64{
		lapsesAt / doubleSize:     float64(lapses + s.offset),
		reporter / doubleSize:     float64(s.id),
		reportedAt / doubleSize:   float64(now + s.offset),
		resetAt / doubleSize:      float64(sh.resetAt),
		count / doubleSize:        c.own,
		velocity / doubleSize:     v,
		acceleration / doubleSize: a,
		demand / doubleSize:       sh.demand,
		claim / doubleSize:        sh.claim,
		reserve / doubleSize:      sh.reserve,
		credit / doubleSize:       sh.credit,
		creditLapses / doubleSize: float64(creditEnds + s.offset),
	}
	b := make([]byte, 0, firstStep+stepSize*min(len(c.log()), usualMostSteps))
	for _, field := range fields {
		b = appendDouble(b, field)
	}
	return countReport(s.appendSteps(b, c, now))
}

// reportLifetime returns when a report made now lapses, and when its credit does.
func (s *Store) reportLifetime(c counter, now int64) (lapses, creditEnds int64) {
	sh := c.sharing()
	// A reset must outlast the reports that it overrides.
	resetMatters := sh.resetAt - s.offset + c.period
	lapses = max(now+s.extrapolationLimit(), resetMatters, c.lastLeaves())

	creditEnds = now
	if sh.credit > 0 {
		// That is as long as an untimed refund should wait before it is logged. See counterOf.
		creditEnds += 2 * s.extrapolationLimit()
		lapses = max(lapses, creditEnds)
	}
	// The reports that it passes on are in the same note, and go when that does.
	for _, peer := range sh.relayed {
		lapses = max(lapses, peer.time(lapsesAt)-s.offset)
	}
	return lapses, creditEnds
}
