package estimated

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
)

func TestATableKeepsEachBucketWholeAsRecordsMove(t *testing.T) {
	type bucket struct {
		key     string
		ref     ref
		log     []entry
		heardAt int64
	}
	var held, gone []bucket
	table, random := newTable(), rand.New(rand.NewPCG(1, 1))
	add := func(key string) {
		if _, found := table.find([]byte(key)); !found {
			c, log := table.add([]byte(key)), slices.Repeat([]entry{{leaves: random.Int64()}}, random.IntN(3))
			c.setLog(slices.Clone(log))
			c.setHeardAt(random.Int64N(3))
			held = append(held, bucket{key, c.ref, log, c.heardAt()})
		}
	}
	remove := func(i int) {
		c, _ := table.follow(held[i].ref)
		table.remove(c)
		gone = append(gone, held[i])
		held = slices.Delete(held, i, i+1)
	}

	for _, size := range []int{1, 3 * chunkSize, chunkSize, 2*chunkSize + 1, 0, 5} {
		for len(held) != size {
			if growing := len(held) < size; growing == (random.IntN(4) > 0) {
				n := random.IntN(10 * chunkSize)
				add(strings.Repeat("k", n%50) + strconv.Itoa(n))
			} else if len(held) > 0 {
				remove(random.IntN(len(held)))
			}
		}
		for _, b := range held {
			if c, found := table.find([]byte(b.key)); !found || c.ref != b.ref || table.lacks(b.ref) || !slices.Equal(c.log(), b.log) || c.heardAt() != b.heardAt {
				t.Fatalf("among %d, %q is lost or changed", size, b.key)
			}
		}
		for _, b := range gone {
			if !table.lacks(b.ref) {
				t.Fatalf("among %d, a ref outlived %q", size, b.key)
			}
		}
		visited := map[ref]bool{}
		for c := range table.shuffled() {
			visited[c.ref] = true
		}
		if len(visited) != size {
			t.Fatalf("%d of %d were visited", len(visited), size)
		}
	}
}
