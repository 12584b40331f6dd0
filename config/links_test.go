package config_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestWhatTheDropInLeavesOutIsWarnedOf(t *testing.T) {
	root := t.TempDir()
	for _, name := range strings.Fields("a.b/x a.b/x.tmp a.b/..1/team/y a.b.old/x a/b/x a/b.yaml a/c/x old/x") {
		testenv.WriteFile(t, filepath.Join(root, name), "domain: "+name)
	}
	links := map[string]string{"a.b/..data": "..1", "a.b/team": "..data/team", "a.b/previous": "../old", "a.b.loop": "a.b.loop"}
	for name, target := range links {
		if err := os.Symlink(target, filepath.Join(root, name)); err != nil {
			t.Fatal(err)
		}
	}
	rules, err := config.Load([]string{filepath.Join(root, "a.b")}, config.RuleOptions{RatelimitSyntax: true, RatelimitSiblings: true})
	if err != nil {
		t.Fatal(err)
	}
	var loaded, skipped []string
	for _, domain := range rules.Domains {
		loaded = append(loaded, domain.Name)
	}
	for _, warning := range rules.Warnings {
		if path, _, ok := strings.Cut(warning.Error(), ": not loaded"); ok {
			skipped = append(skipped, strings.TrimPrefix(path, root+"/"))
		}
	}
	const want = "[a.b/..1/team/y a.b/x a/b/x a/b.yaml] [a.b/previous a.b/x.tmp a.b.loop a.b.old]"
	if got := fmt.Sprint(loaded, skipped); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
