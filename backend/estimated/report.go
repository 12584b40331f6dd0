package estimated

import (
	"encoding/binary"
	"math"
)

// A report is one replica's note about one bucket. It is stored, and is read in
// place: a hot bucket has one from every replica at every exchange. It holds
// little-endian doubles at the offsets below, with times on the board's clock,
// and then steps that say how its count changes if nothing more is admitted.
type report string

const (
	lapsesAt = 8 * iota
	reporter // its id
	reportedAt
	resetAt  // the latest reset it knows of
	count    // in the window, less refunds, which may be of peers' charges
	velocity // admitted, per second
	acceleration
	demand  // offered, per second
	claim   // the most it will admit before its next report
	reserve // the part of the room that it will use if the board goes away
	credit  // refunds that are not in the count yet
	creditLapses
	firstStep

	// A step is two floats: microseconds after the report, and the count from then.
	stepSize = 8
	// Far ahead, there is a step for each such part of the count, and before each
	// pause of such a part of the period.
	farSteps = 16
	// A count that refunds have let far past the limit has more, up to this many.
	mostFarSteps = 128
)

func (r report) get(field int) float64 {
	return math.Float64frombits(binary.LittleEndian.Uint64([]byte(r[field : field+8])))
}

func (r report) time(field int) int64 { return int64(r.get(field)) }

func (r report) sameReporter(other report) bool { return r.get(reporter) == other.get(reporter) }

func (r report) valid() bool { return len(r) >= firstStep && (len(r)-firstStep)%stepSize == 0 }

func (r report) step(at int) (after int64, left float64) {
	both := binary.LittleEndian.Uint64([]byte(r[at : at+stepSize]))
	return int64(math.Float32frombits(uint32(both))), float64(math.Float32frombits(uint32(both >> 32)))
}

// left returns what remains of the count at a time, and when it next changes or 0.
func (r report) left(t int64) (left float64, nextFall int64) {
	left, from := r.get(count), r.time(reportedAt)
	for at := firstStep; at < len(r); at += stepSize {
		after, then := r.step(at)
		if from+after > t {
			return left, from + after
		}
		left = then
	}
	return left, 0
}

func (r report) emptyAt() int64 {
	if len(r) == firstStep {
		return 0
	}
	after, _ := r.step(len(r) - stepSize)
	return r.time(reportedAt) + after
}

// since returns what its replica has probably admitted between the report and a
// time: v t + a t^2 / 2, where a falling rate stops at zero.
func (r report) since(t int64) float64 {
	v, a, age := r.get(velocity), r.get(acceleration), float64(max(t-r.time(reportedAt), 0))/1e6
	if a < 0 {
		age = min(age, -v/a)
	}
	return min(v*age+a*age*age/2, r.get(claim))
}

// report writes the counter's report, and starts measuring for the next.
func (s *Store) report(c counter, now int64) report {
	sh := c.share()
	c.unposted, c.refunded = false, 0
	// Once a refund is posted, the room it made is everyone's.
	c.unreported = max(c.unreported, 0)
	c.measure(now, s.interval)
	sh.claim, sh.inFlight, sh.awaitsReply = s.claim(c, now), c.unreported, true
	v, a := sh.velocity, sh.acceleration
	if v < 0 {
		v, a = 0, 0
	}
	// A reset must outlast the reports that it overrides.
	lapses, creditEnds := max(now+s.extrapolationLimit(), sh.resetAt-s.offset+c.period, c.lastLeaves()), now
	if sh.credit > 0 {
		creditEnds += 2 * s.extrapolationLimit()
		lapses = max(lapses, creditEnds)
	}

	for _, peer := range sh.relayed {
		lapses = max(lapses, peer.time(lapsesAt)-s.offset)
	}

	b := make([]byte, 0, firstStep+stepSize*min(len(c.log()), 3*farSteps))
	for _, field := range [...]float64{
		float64(lapses + s.offset), float64(s.id), float64(now + s.offset), float64(sh.resetAt), c.own,
		v, a, sh.demand, sh.claim, sh.reserve, sh.credit, float64(creditEnds + s.offset),
	} {
		b = binary.LittleEndian.AppendUint64(b, math.Float64bits(field))
	}
	return report(s.appendSteps(b, c, now))
}

// stepHeight is how far a count may move between two far steps.
func stepHeight(turnover, limit float64) float64 {
	return max(min(turnover, limit)/farSteps, turnover/mostFarSteps)
}

// appendSteps is fine for as long as the report is live and coarse after that.
// Each step shows the highest count until the next, so no charge leaves early
// and no refund late.
func (s *Store) appendSteps(b []byte, c counter, now int64) []byte {
	log, height := c.log(), stepHeight(c.turnover(), c.limit)
	left, high, low := c.own, c.own, c.own
	var from int64 // of the latest step; 0 before the first
	alike := func(earlier, later int64) bool {
		return earlier > s.extrapolationLimit() || earlier/s.forecastLifetime() == later/s.forecastLifetime()
	}
	for i, e := range log {
		after := e.leaves - now
		if left -= e.units; i == len(log)-1 {
			left = 0
		} else if next := log[i+1].leaves - now; max(high, left)-min(low, left) < height && next-after < c.period/farSteps {
			if left <= high && alike(after, next) {
				low = min(low, left)
				continue
			}
			if left > high && from > 0 && alike(from, after) {
				high = left
				binary.LittleEndian.PutUint32(b[len(b)-4:], math.Float32bits(float32(high)))
				continue
			}
		}
		rounding := float32(math.MaxFloat32)
		if left > high {
			rounding = 0
		}
		from, high, low = after, left, left
		b = binary.LittleEndian.AppendUint32(b, math.Float32bits(math.Nextafter32(float32(after), rounding)))
		b = binary.LittleEndian.AppendUint32(b, math.Float32bits(float32(left)))
	}
	return b
}
