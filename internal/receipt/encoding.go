package receipt

import (
	"encoding/base64"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"math"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/bounded"
)

// A receipt's text is its version, and then in base64url: a record for itself, one
// for each charge, any further records, and the CRC-32C of those. A record is a list
// of numbers and a list of texts, with every number and length a varint. A further
// record's first number is its kind. Readers pass over extra fields and unknown kinds,
// so a later release can add either.
const (
	// Prefix starts every receipt of this version.
	Prefix = "r1."
	// MaxSize bounds the text.
	MaxSize = 8192

	stampKind = 1
)

var (
	errDamaged = errors.New("is damaged, or not a receipt")
	errVersion = errors.New("is from a later release")

	encoding   = base64.RawURLEncoding.Strict()
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// Encode returns the receipt's text, and how many charges and stamps had no room in it.
func (r *Receipt) Encode() (text string, leftOut int) {
	const countSize = 2 // the most that the count of charges can take
	head := func(charges int) []byte {
		return appendRecord(nil, []uint64{r.ID, r.Issuer, uint64(charges)}, r.Domain)
	}
	room := encoding.DecodedLen(MaxSize-len(Prefix)) - len(head(0)) - countSize - crc32.Size
	// Stamps are small, and a bill depends on them, so they have first call on a third.
	stamps, stamped := fit(r.Stamps, room/3, (*Stamp).append)
	charges, kept := fit(r.Charges, room-len(stamps), (*Charge).append)
	b := slices.Concat(head(kept), charges, stamps)
	leftOut = len(r.Charges) - kept + len(r.Stamps) - stamped
	return Prefix + encoding.EncodeToString(binary.LittleEndian.AppendUint32(b, crc32.Checksum(b, castagnoli))), leftOut
}

// fit encodes as many of the first records as there is room for.
func fit[Record Charge | Stamp](records []Record, room int, appendTo func(*Record, []byte) []byte) (b []byte, kept int) {
	for ; kept < len(records); kept++ {
		longer := appendTo(&records[kept], b)
		if len(longer) > room {
			break
		}
		b = longer
	}
	return b, kept
}

// Decode reads a receipt. Its error completes a sentence about the text.
func Decode(text string) (*Receipt, error) {
	encoded, ok := strings.CutPrefix(text, Prefix)
	if version, _, _ := strings.Cut(text, "."); !ok && len(version) == 2 && version > "r1" && version <= "r9" {
		return nil, errVersion
	}
	if !ok || len(text) > MaxSize {
		return nil, errDamaged
	}
	b, err := encoding.DecodeString(encoded)
	end := len(b) - crc32.Size
	if err != nil || end < 0 || binary.LittleEndian.Uint32(b[end:]) != crc32.Checksum(b[:end], castagnoli) {
		return nil, errDamaged
	}

	in := reader{rest: b[:end]}
	in.nextRecord()
	r := &Receipt{ID: in.number(math.MaxUint64), Issuer: in.number(math.MaxUint64), Domain: in.text()}
	for count := in.number(MaxSize); count > 0 && !in.failed; count-- {
		r.Charges = append(r.Charges, in.charge())
	}
	for len(in.rest) > 0 && !in.failed {
		if in.nextRecord(); in.number(math.MaxUint64) == stampKind {
			r.Stamps = append(r.Stamps, in.stamp())
		}
	}
	if in.failed || r.ID == 0 {
		return nil, errDamaged
	}
	return r, nil
}

const (
	stepped = 1 << iota
	randomRounding
	fallback
	unpaid
	mirror
	hidden
)

func (c *Charge) append(b []byte) []byte {
	l, flags, zone, growth := &c.Limit, uint64(0), "", config.Growth{}
	for i, set := range [...]bool{l.Stepped, l.RandomRounding, c.Reading.Fallback, c.Unpaid, c.Mirror, l.Hidden} {
		if set {
			flags |= 1 << i
		}
	}
	if l.Zone != nil {
		zone = l.Zone.String()
	}
	if l.MaxGrowth != nil {
		growth = *l.MaxGrowth
	}
	// The usual values are written as 0, which takes one byte.
	numbers := []uint64{
		flags, uint64(l.Algorithm), uint64(l.OnStoreError), uint64(l.Unit), uint64(l.Multiplier),
		uint64(l.Amount), uint64(l.Burst), uint64(l.Burst - l.Initial), uint64(backend.MaxCapacity - l.Capacity),
		uint64(math.Round(growth.Factor * float64(config.One))), uint64(growth.Window),
		c.Hits, uint64(c.Cost), uint64(c.Tokens), uint64(c.Reading.At), uint64(c.Reading.Used),
	}
	if l.Algorithm == backend.Concurrent {
		numbers = append(numbers, c.Place, uint64(l.Lease))
	}
	return appendRecord(b, numbers, c.Key, c.Meter, c.Kind, c.Rule, c.Label, zone)
}

// charge reads what append wrote. A checksum is no signature, so it also holds each
// field to the range that a rule file allows.
func (in *reader) charge() (c Charge) {
	in.nextRecord()
	l, flags := &c.Limit, in.number(math.MaxUint64)
	l.Stepped, l.RandomRounding, l.Hidden = flags&stepped != 0, flags&randomRounding != 0, flags&hidden != 0
	c.Reading.Fallback, c.Unpaid, c.Mirror = flags&fallback != 0, flags&unpaid != 0, flags&mirror != 0

	l.Algorithm, l.OnStoreError = backend.Algorithm(in.number(uint64(backend.Concurrent))), backend.Policy(in.number(uint64(backend.FailError)))
	l.Unit = config.Unit(in.number(uint64(config.Week)))
	l.Multiplier = uint32(in.number(uint64(config.MaxPeriod / max(l.Unit.Duration(), time.Second))))
	l.Amount, l.Burst = in.amount(config.MaxAmount), in.amount(config.MaxAmount)
	l.Initial, l.Capacity = l.Burst-in.amount(l.Burst), backend.MaxCapacity-int64(in.number(backend.MaxCapacity-1))
	if growth := (config.Growth{Factor: in.amount(2 * config.MaxAmount).Float(), Window: time.Duration(in.number(uint64(24 * time.Hour)))}); growth.Window > 0 {
		l.MaxGrowth = &growth
	}
	c.Hits, c.Cost, c.Tokens = in.number(math.MaxUint64), in.amount(config.MaxAmount), int64(in.number(backend.MaxTokens))
	c.Reading.At, c.Reading.Used = int64(in.number(1<<53)), int64(in.number(2*backend.MaxTokens))
	if l.Algorithm == backend.Concurrent {
		c.Place, l.Lease = in.number(1<<53), time.Duration(in.number(uint64(config.MaxLease)))
		in.failed = in.failed || c.Place == 0 || l.Lease < time.Millisecond || l.Unit != 0
	}

	c.Key, c.Meter, c.Kind, c.Rule, c.Label = in.text(), in.text(), in.text(), in.text(), in.text()
	if zone := in.text(); zone != "" {
		l.Zone = loadZone(zone)
		in.failed = in.failed || l.Zone == nil || l.Unit < config.Day
	}
	in.failed = in.failed || l.Period() == 0 || l.Algorithm == backend.Counter || (l.Amount == 0) != (l.Burst == 0)
	return c
}

func (s *Stamp) append(b []byte) []byte {
	return appendRecord(b, []uint64{stampKind, uint64(s.At), s.Hits, uint64(s.Cost), uint64(s.Weight)}, s.Consumer, s.Meter)
}

func (in *reader) stamp() (s Stamp) {
	s.At, s.Hits = int64(in.number(1<<53)), in.number(math.MaxUint64)
	s.Cost, s.Weight = in.amount(config.MaxAmount), in.amount(config.MaxAmount)
	s.Consumer, s.Meter = in.text(), in.text()
	return s
}

func (in *reader) amount(most config.Amount) config.Amount {
	return config.Amount(in.number(uint64(most)))
}

// zones spares each settlement the parsing of one. There are about 600.
var zones = bounded.NewTable[string, zoneOnce](1024)

type zoneOnce struct{ atomic.Pointer[time.Location] }

func loadZone(name string) *time.Location {
	known := zones.Get(strings.Clone(name[:min(len(name), 64)]))
	if known != nil && known.Load() != nil {
		return known.Load()
	}
	zone, _ := time.LoadLocation(name)
	if known != nil {
		known.Store(zone)
	}
	return zone
}
