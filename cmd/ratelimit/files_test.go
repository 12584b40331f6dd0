package main

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestWhichFilesAreLoaded(t *testing.T) {
	const many = "config/a config.d/b config.yaml config.yaml.bak configs.yaml other/c"
	for _, c := range []struct{ env, files, want string }{
		{"", "config.yaml", "config.yaml"},
		{"", many, "config/a config.d/b config.yaml"},
		{"RUNTIME_WATCH_ROOT=false", many, "config/a"},
		{"RUNTIME_APPDIRECTORY=configs", many, "configs.yaml"},
		{"", "other/c", "a fault"},
	} {
		root := t.TempDir()
		for _, name := range strings.Fields(c.files) {
			testenv.WriteFile(t, filepath.Join(root, "ratelimit", name), "domain: "+name)
		}
		s := translated(t, c.env+" RUNTIME_SUBDIRECTORY=ratelimit RUNTIME_ROOT="+root)
		var loaded []string
		rules, err := config.Load([]string{s.Rules}, s.RuleOptions)
		if err != nil {
			loaded = []string{"a fault"}
		} else {
			for _, domain := range rules.Domains {
				loaded = append(loaded, domain.Name)
			}
		}
		if got := strings.Join(loaded, " "); got != c.want {
			t.Errorf("%q with %s gave %s (%v), want %s", c.env, c.files, got, err, c.want)
		}
	}
}

func TestAFaultKeepsTheNameOfItsVariable(t *testing.T) {
	var e environment
	e.fault("A%S_PATTERN", "%q is bad", "(")
	if got := e.faults[0].Error(); got != `A%S_PATTERN: "(" is bad` {
		t.Errorf("the fault is %s", got)
	}
}
