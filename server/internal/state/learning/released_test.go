package learning_test

import (
	"encoding/json"
	"fmt"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/receipt/fine"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// These tests read and write rows as b2d9941 does.

const (
	kindRows  = "tollgate:v1:{learned_kinds:}rows"
	trendRows = "tollgate:v1:{growth_trends:}rows"
)

func TestAnEarlierReleaseReadsAPrediction(t *testing.T) {
	f := newFleet(t)
	a := f.join("")
	for _, want := range []float64{10e6, 10e6} {
		a.LearnWeight(kind, fine.Of(10*config.One))
		f.sync()
		var row struct {
			Weight float64
			Lapses int64
		}
		testenv.Must(t, json.Unmarshal([]byte(f.redis.Do("hget", kindRows, "kind")), &row))
		counts := row.Lapses > f.clock.Now().UnixMicro()
		if row.Weight != want || !counts {
			t.Errorf("the row is %+v, want the weight %v", row, want)
		}
	}
}

func TestAnEarlierReleasesPredictionIsCarriedOn(t *testing.T) {
	f := newFleet(t)
	a := f.join("")
	lapses := f.clock.Now().Add(time.Minute).UnixMicro()
	f.redis.Do("hset", kindRows, "kind", fmt.Sprintf(`{"weight":30000000,"lapses":%d}`, lapses))
	a.LearnWeight(kind, fine.Of(60*config.One))
	f.sync()
	f.predicts(a, 40)
}

func TestAnEarlierReleasesTrendIsCarriedOn(t *testing.T) {
	const row = `{"end":%d,"window":60000000,"sum":%d,"count":%d,"before":%d,"tripped":false}`
	f := newFleet(t)
	a := f.join("")
	f.redis.Do("hset", trendRows, "bucket", fmt.Sprintf(row, f.clock.Now().UnixMicro(), 50, 5, 0))
	settle(a, 5, 30)
	f.sync()
	if a.Growing(bucket) == 0 {
		t.Error("its window was no baseline")
	}

	f.redis.Do("hset", trendRows, "bucket", fmt.Sprintf(row, f.clock.Now().Add(time.Minute).UnixMicro(), 100, 4, 10))
	settle(a, 1, 1)
	f.sync()
	if a.Growing(bucket) != 0 {
		t.Error("a mean of 20 tripped it")
	}
}

func TestSettlementsThatWaitToBeSharedEndAtTheSamePrediction(t *testing.T) {
	f := newFleet(t)
	a, b := f.join(""), f.join("")
	for i := range 1000 {
		a.LearnWeight(kind, fine.Of(config.Amount(10+i/500*2990)*config.One))
	}
	f.sync()
	f.predicts(b, 3000)
}
