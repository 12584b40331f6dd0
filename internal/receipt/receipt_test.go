package receipt

import (
	"encoding/binary"
	"hash/crc32"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
)

var sample = &Receipt{ID: 7, Domain: "llm", Issuer: 9, Charges: []Charge{{
	Key: "{llm|user=alice}fw:86400@day/UTC:tokens", Meter: "tokens", Kind: "{llm|tokens|model=x", Rule: "user", Label: "budget",
	Limit: config.Limit{
		Amount: 1000 * config.One, Burst: 1000 * config.One, Initial: 400 * config.One, Unit: config.Day, Multiplier: 1, Zone: time.UTC,
		Algorithm: backend.FixedWindow, Capacity: 5000, RandomRounding: true, OnStoreError: backend.FailDeny,
		MaxGrowth: &config.Growth{Factor: 2.5, Window: time.Minute},
	},
	Hits: 2, Cost: config.One, Tokens: 2000, Reading: backend.Reading{At: 1799020800e6, Used: 3000, Fallback: true}, Mirror: true,
}}}

const version1 = "r1.AwcJAQEDbGxtEBYCAgQBgJTr3AOAlOvcA4CMjZ4C-NiZpuqv4wGgy5gBgLCdwt8BAsCEPdAPgIDp3bKGmQO4FwYne2xsbXx1c2VyPWFsaWNlfWZ3Ojg2NDAwQGRheS9VVEM6dG9rZW5zBnRva2VucxN7bGxtfHRva2Vuc3xtb2RlbD14BHVzZXIGYnVkZ2V0A1VUQ1BdQSo"

// Calls in flight during an upgrade bring back receipts of the release before.
func TestReadsAndWritesVersion1(t *testing.T) {
	if text, leftOut := sample.Encode(); text != version1 || leftOut != 0 {
		t.Errorf("the text is %s, less %d charges", text, leftOut)
	}
	if got, err := Decode(version1); !reflect.DeepEqual(got, sample) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestStampsAndChargesEachHaveRoom(t *testing.T) {
	r := *sample
	r.Stamps = []Stamp{{Consumer: "alice", Meter: "tokens", At: 1799020800e6, Hits: 2, Cost: config.One, Weight: 100 * config.One}}
	text, _ := r.Encode()
	if got, err := Decode(text); !reflect.DeepEqual(got, &r) {
		t.Errorf("got %+v, %v", got, err)
	}

	r.Charges, r.Stamps = slices.Repeat(r.Charges, 1000), slices.Repeat(r.Stamps, 1000)
	text, leftOut := r.Encode()
	got, err := Decode(text)
	if err != nil {
		t.Fatal(err)
	}
	if charges, stamps := len(got.Charges), len(got.Stamps); charges < 25 || stamps < 40 || charges+stamps+leftOut != 2000 {
		t.Errorf("it has %d charges and %d stamps, and left out %d", charges, stamps, leftOut)
	}
}

func sealed(body []byte) string {
	return Prefix + encoding.EncodeToString(binary.LittleEndian.AppendUint32(body, crc32.Checksum(body, castagnoli)))
}

func TestPassesOverWhatALaterReleaseAdds(t *testing.T) {
	body := sample.Charges[0].append(appendRecord(nil, []uint64{7, 9, 1, 1234}, "llm", "more"))
	if got, err := Decode(sealed(appendRecord(body, []uint64{99}))); !reflect.DeepEqual(got, sample) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func FuzzForgedReceipts(f *testing.F) {
	f.Add(sample.Charges[0].append(appendRecord(nil, []uint64{7, 9, 1}, "llm")))
	f.Fuzz(func(t *testing.T, body []byte) {
		r, err := Decode(sealed(body))
		for i := 0; err == nil && i < len(r.Charges); i++ {
			if l := r.Charges[i].Limit; l.Period() <= 0 || l.Period() > config.MaxPeriod || l.Capacity < 1 || l.Initial < 0 {
				t.Errorf("it read the limit %+v", l)
			}
		}
	})
}
