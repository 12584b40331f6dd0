package main

import (
	"runtime/debug"
	"strings"
	"testing"
)

func TestTheVersionShowsTheCommitOnce(t *testing.T) {
	const commit = "0123456789ab"
	for _, c := range []struct{ release, module, want string }{
		{"", "v0.0.0-20260101000000-" + commit, "tollgate v0.0.0-"},
		{"", "v1.2.0", "tollgate v1.2.0 "},
		{"1.3.0", "v1.2.0", "tollgate 1.3.0 "},
	} {
		got := describe(c.release, &debug.BuildInfo{
			Main:     debug.Module{Version: c.module},
			Settings: []debug.BuildSetting{{Key: "vcs", Value: "git"}, {Key: "vcs.revision", Value: commit + "cdef"}},
		})
		if !strings.HasPrefix(got, c.want) || strings.Count(got, commit) != 1 {
			t.Errorf("%+v gives %q", c, got)
		}
	}
}
