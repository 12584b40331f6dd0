package main

import (
	"strings"
	"testing"
)

func TestAMisspeltVariableIsWarnedOf(t *testing.T) {
	inFolder(t, "rules.yaml", "domain: d\ndescriptors: [{key: k}]")
	t.Setenv("TOLLGATE_REDIS_ULR", "redis://redis")
	if output, ok := execute("check", "rules.yaml"); !ok || !strings.Contains(output, "did you mean TOLLGATE_REDIS_URL?") {
		t.Errorf("got %s", output)
	}
}
