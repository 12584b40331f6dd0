package activity

import (
	"fmt"
	"testing"
	"time"
)

func TestAKilledReplicasTrafficMovesBackInTheCharts(t *testing.T) {
	for age, want := range map[time.Duration]string{
		0: "[0 0 1 12] 2", 2500 * time.Millisecond: "[0 0 1 12] 2", 4 * time.Second: "[0 1 2 10] 2",
		7 * time.Second: "[2 0 0 10] 1", time.Hour: "[0 0 0 10] 1",
	} {
		f := Fleet{reports: []consoleReport{{Calls: Traffic{Allowed: []uint32{10}}}, {Calls: Traffic{Allowed: []uint32{1, 2}}, age: age}}}
		calls, _ := f.Traffic(1)
		if got := fmt.Sprint(calls.Allowed[samplesKept-4:], f.Coverage().Covered); got != want {
			t.Errorf("after %v, the last spans and the replicas covered are %s, want %s", age, got, want)
		}
	}
}
