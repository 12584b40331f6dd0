package config

import (
	"fmt"
	"strings"
	"testing"
)

func TestPlansInAFileWithNoDomainAreAFaultAndNoPanic(t *testing.T) {
	_, err := Parse([]File{{Name: "rules", Data: []byte("plans: {p: [{name: a, unlimited: true}]}")}}, RuleOptions{})
	if !strings.Contains(fmt.Sprint(err), "domain") {
		t.Errorf("the error is %v, want one that names the domain", err)
	}
}
