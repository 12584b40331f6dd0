package main

import (
	"fmt"
	"strconv"
	"strings"
)

// A pruneBound is --max-prune. Its zero value allows any number, which a bound of 0 does not.
type pruneBound struct {
	most  int
	isSet bool
}

// Type makes usertext.EaseFlags word the errors of Set.
func (b *pruneBound) Type() string { return "uint64" }

func (b *pruneBound) String() string {
	if !b.isSet {
		return ""
	}
	return strconv.Itoa(b.most)
}

func (b *pruneBound) Set(text string) error {
	most, err := strconv.ParseUint(text, 10, 31)
	if err != nil {
		return err
	}
	*b = pruneBound{most: int(most), isSet: true}
	return nil
}

// check refuses a plan that removes too many, and names the first few of them.
func (b *pruneBound) check(plan *importPlan) error {
	const maxNamed = 5
	removed := plan.counts.Removed
	if !b.isSet || removed <= b.most {
		return nil
	}
	removals := plan.rows[len(plan.rows)-removed:]
	var ids []string
	for _, row := range removals[:min(removed, maxNamed)] {
		ids = append(ids, strconv.Quote(row.ID))
	}
	if removed > maxNamed {
		ids = append(ids, "...")
	}
	return fmt.Errorf("--prune would remove %s, and --max-prune is %d: %s", count(removed, "consumer"), b.most, strings.Join(ids, ", "))
}
