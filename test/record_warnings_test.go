package test

import (
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestChangesOfRecordsAndRulesWarnOfOverrides(t *testing.T) {
	t.Parallel()
	path := rulesFile(t, strings.Replace(plans, "  team:", "  bare: []\n  team:", 1))
	s := serve(t, path)
	s.put("d/consumers/a", `{"overrides": {"calls": 3}}`)
	s.put("d/consumers/suspended", `{"overrides": {"calls": 0}}`)
	s.put("d/consumers/moved", `{"overrides": {"calls": 3}}`)

	status, output := s.cli("consumer", "set", "d", "a", "--override", "calls=+500")
	equal(t, output, status, 1)
	_, output = s.cli("consumer", "set", "d", "a", "--plan", "pro")
	contains(t, output, `warning: the override of "calls" caps it at 3, below the 5 of the plan "pro"`)
	contains(t, s.load(importList, "id,plan\na,team\n"), "0 ", `warning: line 2: a: the override of "calls" caps it at 3, below the 6`)
	const idle = `"the override of \"calls\" does nothing, since the plan \"bare\" has no such limit"`
	contains(t, s.api(http.MethodPut, "domains/d/consumers/a", `{"plan": "bare", "overrides": {"calls": 3}}`).body, `},"change_warnings":[`+idle)
	contains(t, s.api(http.MethodGet, "domains/d/consumers/a", "").body, `"warning":`+idle)

	// An id with spaces is not made by accident, and one that exists stays within reach.
	contains(t, s.api(http.MethodPut, "domains/d/consumers/a%20", "{}").body, "has spaces around it")
	contains(t, s.load(importList, `{"id": "a "}`), "1 added", "has spaces around it")
	s.put("d/consumers/a%20", `{"plan": "pro"}`)
	s.output("consumer", "delete", "d", "a ")

	renamed := strings.ReplaceAll(testenv.ReadFile(t, path), "name: calls", "name: requests")
	testenv.Must(t, os.WriteFile(path+".new", []byte(renamed), 0o600))
	status, output = run(t, "diff", path, path+".new", "--exit-code")
	equal(t, output, status, 2)
	contains(t, output, `d plan free: "calls" is renamed or gone`)
	status, output = run(t, "diff", path, path, "--exit-code")
	equal(t, output, status, 0)

	testenv.Must(t, os.Rename(path+".new", path))
	logs(t, s, "is renamed or gone", "voided=2 reinstated=1 redefined=0")
}

func TestAnImportChoosesRowsAndBoundsWhatItPrunes(t *testing.T) {
	t.Parallel()
	s := serve(t, rulesFile(t, plans))
	s.put("d/consumers/cancelled", `{"plan": "pro"}`)
	const list = "id,plan,status\na,Pro Monthly,active\ncancelled,Old,cancelled\n"
	load := func(flags ...string) string {
		return s.load(importList, list, append(flags, "--map", "Pro Monthly=pro", "--prune")...)
	}
	contains(t, load("--where", "status=activ"), "1 ", "--where chooses no row", `1 with status "active"`)
	contains(t, load("--where", "status=active", "--max-prune", "0"), "1 ", `would remove 1 consumer, and --max-prune is 0: "cancelled"`)
	contains(t, load("--where", "status=active", "--max-prune", "0", "--dry-run"), "1 ", "add a", "remove cancelled", "--max-prune is 0")
	contains(t, load("--where", "status=active", "--max-prune", "1"), "0 ", "leaves out 1 row", "1 added, 0 changed, 0 unchanged, 1 removed")
	equal(t, "the consumers", s.output("consumer", "list", "d", "--json"), `{"id":"a","plan":"pro"}`+"\n")
}
