package main

import (
	"encoding/csv"
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"github.com/tollgate-rls/tollgate/cmd/tollgate/internal/sheet"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestAnIDStaysTextInASpreadsheet(t *testing.T) {
	safe := []string{"alice", "market1", "truest", "日本", "a,b", "a;=1", `a"b`, ""}
	risky := []string{"=1+1", "+1", "-1", "@a", "\t=1", " =1", "＝1", "007", "1e5", "2027-01-04", "TRUE", "Mar-1", "sept2", "'quoted", "a\n=1"}
	table := totalsTable{heading: "id"}
	for _, id := range slices.Concat(safe, risky) {
		table.add(id, adminapi.Totals{Requests: "1", RefusedProbes: "0", Units: map[string]json.Number{"=a,b": "-0.5"}})
	}
	var text strings.Builder
	if err := table.writeCSV(&text, sheet.Text); err != nil {
		t.Fatal(err)
	}
	rows, err := csv.NewReader(strings.NewReader(text.String())).ReadAll()
	if err != nil {
		t.Fatal(err)
	}
	want := [][]string{{"id", "allowed", "denied", "requests", "units.=a,b"}}
	for i, id := range slices.Concat(safe, risky) {
		if i >= len(safe) {
			id = "'" + id
		}
		want = append(want, []string{id, "0", "0", "1", "-0.5"})
	}
	if !slices.EqualFunc(rows, want, slices.Equal) || !strings.Contains(text.String(), `"a;=1"`) {
		t.Errorf("got %q\nwant %q", rows, want)
	}
}

func TestATimeOfNoLengthIsNotReportedAsNoUsage(t *testing.T) {
	for _, command := range [][]string{{"report", "d"}, {"history", "d", "alice"}} {
		output, ok := execute(append(command, "--admin-addr", testenv.FreeAddr(t), "--from", "2027-01-31", "--to", "2027-01-31T00:00:00Z")...)
		if ok || !strings.Contains(output, "--to itself is not included") {
			t.Errorf("%v: %s", command, output)
		}
	}
}
