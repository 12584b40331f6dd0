package memory

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

var (
	hourly    = &backend.Shape{Capacity: 10, Price: 1, Period: 3600e6, Gain: 1, Every: 360e6}
	hourlyLog = &backend.Shape{Algorithm: backend.SlidingLog, Capacity: 1000, Price: 1, Period: 3600e6}
)

func take(s *Store, shape *backend.Shape, key string, cost int64) backend.Result {
	var results [1]backend.Result
	_ = s.Take(time.Time{}, []backend.Request{{Key: []byte(key), Shape: shape, Cost: cost}}, results[:])
	return results[0]
}

func heap() uint64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return stats.HeapInuse
}

func TestAMillionBucketsTakeAtMost128BytesEach(t *testing.T) {
	const buckets = 1_000_000
	before, s := heap(), New(5_000_000, testenv.NewClock().Now)
	for i := range buckets {
		take(s, hourly, "{domain|a-long-key-that-is-not-kept="+strconv.Itoa(i)+"}", 1)
	}
	each := (heap() - before) / buckets
	t.Logf("%d bytes a bucket", each)
	if held, _ := s.Stats(); held != buckets || each > 128 {
		t.Errorf("%d buckets take %d bytes each", held, each)
	}
}

func TestAFloodOfNewKeysNeverFreesAThrottledCaller(t *testing.T) {
	for _, floodCost := range []int64{1, 10} {
		clock := testenv.NewClock()
		s := New(4096, clock.Now)
		const throttled = 3000
		for i := range throttled {
			take(s, hourly, "caller"+strconv.Itoa(i), 10)
			take(s, hourly, "caller"+strconv.Itoa(i), 1)
		}
		clock.Advance(time.Minute)
		for i := range 40960 {
			take(s, hourly, "flood"+strconv.Itoa(i), floodCost)
		}
		if held, evicted := s.Stats(); held != 4096 || evicted != throttled+40960-4096 {
			t.Errorf("%d are held and %d were evicted", held, evicted)
		}
		for i := range throttled {
			if !take(s, hourly, "caller"+strconv.Itoa(i), 1).Denied {
				t.Fatalf("caller %d was freed by a flood at cost %d", i, floodCost)
			}
		}
	}
}

func TestLogsCountTowardsTheBound(t *testing.T) {
	s := New(1000, testenv.NewClock().Now)
	for i := range 100 * 400 {
		take(s, hourlyLog, strconv.Itoa(i/400), 1)
	}
	if held, _ := s.Stats(); held > 10 {
		t.Errorf("%d logs of 400 entries are held", held)
	}
}

func TestIdleBucketsExpire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := New(100_000, time.Now)
		go s.Run(t.Context())
		for i := range 50_000 {
			take(s, hourly, strconv.Itoa(i), 1)
		}
		take(s, hourly, "busy", 10)
		time.Sleep(7 * time.Minute)
		if held, evicted := s.Stats(); held != 1 || evicted != 0 || take(s, hourly, "busy", 0).Used != 9 {
			t.Errorf("%d are held and %d were evicted", held, evicted)
		}
	})
}

func TestConcurrentCallsOnCrossedKeysAdmitExactlyTheLimit(t *testing.T) {
	s := New(5_000_000, testenv.NewClock().Now)
	var callers sync.WaitGroup
	var passed atomic.Int64
	for seed := range uint64(8) {
		callers.Go(func() {
			random, results := rand.New(rand.NewPCG(seed, 0)), make([]backend.Result, 5)
			for range 500 {
				var requests []backend.Request
				for _, key := range random.Perm(5) {
					requests = append(requests, backend.Request{Key: []byte{byte(key)}, Shape: hourlyLog, Cost: 1})
				}
				if _ = s.Take(time.Time{}, requests, results); backend.Admits(requests, results) {
					passed.Add(1)
				}
			}
		})
	}
	callers.Wait()
	if passed.Load() != hourlyLog.Capacity {
		t.Errorf("%d passed", passed.Load())
	}
}

func restore(s *Store, snapshot []byte) error {
	return s.Restore(io.NewSectionReader(bytes.NewReader(snapshot), 0, int64(len(snapshot))))
}

func sampleSnapshot(t testing.TB) []byte {
	s := New(100, testenv.NewClock().Now)
	take(s, hourly, "bucket", 7)
	take(s, hourlyLog, "log", 2)
	take(s, hourlyLog, "log", 3)
	var snapshot bytes.Buffer
	testenv.Must(t, s.Save(&snapshot))
	return snapshot.Bytes()
}

func TestSnapshotsRestore(t *testing.T) {
	for name, snapshot := range map[string][]byte{
		"current":   sampleSnapshot(t),
		"version 1": []byte(testenv.ReadFile(t, "testdata", "buckets-v1")),
	} {
		clock := testenv.NewClock()
		clock.Advance(6 * time.Minute)
		s := New(5_000_000, clock.Now)
		testenv.Must(t, restore(s, snapshot))
		if bucket, log := take(s, hourly, "bucket", 0), take(s, hourlyLog, "log", 0); bucket.Used != 6 || log.Used != 5 || log.Reset != 54*time.Minute {
			t.Errorf("%s gave %+v and %+v", name, bucket, log)
		}
	}
}

func TestAnyDamageToASnapshotIsFound(t *testing.T) {
	good := sampleSnapshot(t)
	for i := range good {
		flipped := bytes.Clone(good)
		flipped[i] ^= 4
		for _, snapshot := range [][]byte{flipped, good[:i]} {
			s := New(100, testenv.NewClock().Now)
			err := restore(s, snapshot)
			if held, _ := s.Stats(); !errors.Is(err, backend.ErrDamaged) || held > 0 {
				t.Fatalf("damage at byte %d gave %v and %d buckets", i, err, held)
			}
		}
	}
}

func sealed(body []byte) []byte {
	return binary.LittleEndian.AppendUint32(body, crc32.Checksum(body, crc32.MakeTable(crc32.Castagnoli)))
}

func TestALaterFormatIsNotTakenForDamage(t *testing.T) {
	if err := restore(New(1, time.Now), sealed([]byte(format.Magic+"\x02\x00\x00\x00"))); err == nil || errors.Is(err, backend.ErrDamaged) {
		t.Errorf("got %v", err)
	}
}

func FuzzRestore(f *testing.F) {
	good, headerSize := sampleSnapshot(f), len(format.Magic)+4
	f.Add(good[headerSize : len(good)-crc32.Size])
	f.Fuzz(func(t *testing.T, records []byte) {
		s := New(4, testenv.NewClock().Now)
		err := restore(s, sealed(append(bytes.Clone(good[:headerSize]), records...)))
		if held, _ := s.Stats(); held > 4 || err != nil && !errors.Is(err, backend.ErrDamaged) {
			t.Errorf("got %v and %d buckets", err, held)
		}
	})
}

func TestANewCallerIsLimitedInAFullTable(t *testing.T) {
	for name, costs := range map[string][]int64{"used twice": {1, 1}, "nearly spent": {9}, "throttled": {10, 1}} {
		for _, size := range []int{100, 5000} {
			s, passed := New(size, testenv.NewClock().Now), 0
			for i := range 2 * size {
				for _, cost := range costs {
					take(s, hourly, "old"+strconv.Itoa(i), cost)
				}
			}
			for i := range 200 * 8 {
				if take(s, hourly, "flood"+strconv.Itoa(i), 1); i%8 == 0 && !take(s, hourly, "caller", 1).Denied {
					passed++
				}
			}
			if passed != 10 {
				t.Errorf("among %d keys that are %s, %d calls of a new caller passed", size, name, passed)
			}
		}
	}
}
