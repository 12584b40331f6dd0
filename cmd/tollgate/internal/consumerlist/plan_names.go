package consumerlist

import (
	"errors"
	"fmt"
	"strings"
)

// PlanNames gives the plan in the rules for each name that a file has for one. Case and spacing
// in the file's names make no difference.
type PlanNames map[string]string

// Add reads THEIRS=OURS. An empty THEIRS stands for an empty cell, and an empty OURS for no plan.
func (p PlanNames) Add(text string) error {
	// A product's name is likelier to hold a = than a plan's is.
	at := strings.LastIndex(text, "=")
	if at < 0 {
		return errors.New("write the file's name for a plan and then the rules', as in 'Pro Monthly=pro'")
	}
	theirs := foldValue(text[:at])
	ours := strings.TrimSpace(text[at+1:])
	if earlier, given := p[theirs]; given && earlier != ours {
		return fmt.Errorf("that name is mapped to %q already", earlier)
	}
	p[theirs] = ours
	return nil
}

// find reports false for a name that is to be taken as it is.
func (p PlanNames) find(theirs string) (ours string, found bool) {
	if len(p) == 0 {
		return "", false
	}
	ours, found = p[foldValue(theirs)]
	return ours, found
}
