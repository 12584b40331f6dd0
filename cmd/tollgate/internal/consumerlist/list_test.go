package consumerlist

import (
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/cmd/tollgate/internal/sheet"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/internal/override"
	"github.com/tollgate-rls/tollgate/internal/usertext"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// describe gives each row as its id and the parts that it sets, and then each problem.
func describe(text string, options Options) string {
	options.Limits = []string{"daily", "per_hour", "a-b", "a_b"}
	list, err := Read(text, options)
	if err != nil {
		return "error: " + err.Error()
	}
	var rows []string
	for _, row := range list.Rows {
		text := row.ID
		if row.Plan != nil {
			text += " plan=" + *row.Plan
		}
		if row.Group != nil {
			text += " group=" + *row.Group
		}
		for _, limit := range slices.Sorted(maps.Keys(row.Overrides)) {
			text += " " + limit + "=" + row.Overrides[limit]
		}
		rows = append(rows, text)
	}
	for _, problem := range list.Problems {
		rows = append(rows, fmt.Sprintf("line %d: %s", problem.Line, problem.Cause))
	}
	return strings.Join(rows, " | ")
}

func TestEveryWayToSaveAListReadsTheSame(t *testing.T) {
	const want = "00123 plan=pro per_hour=1500.5 | Müller, A plan= per_hour="
	for name, text := range map[string]string{
		"plain":          "id,plan,override.per_hour\n00123,pro,1500.5\n\"Müller, A\",,\n",
		"Windows":        "id,plan,override.per_hour\r\n00123,pro,\"1,500.50\"\r\n\"Müller, A\",,",
		"old Mac":        "id,plan,override.per_hour\r00123,pro,1500.5\r\"Müller, A\",,\r",
		"semicolons":     "sep=;\nid;plan;override.per_hour\n00123;pro;1.500,5\nMüller, A;;\n",
		"tabs":           "id\tplan\toverride.per_hour\n00123\tpro\t1 500,5\n\"Müller, A\"\t\t\n",
		"a title":        "[Billing] 5\" list,,\nID,4711\n\nid,plan,override.per_hour\n00123,pro,1500.5\n\"Müller, A\",,\n",
		"headings":       " ID , Plan\u00A0,Override Per Hour\n00123 , pro , 1500.5\n \"Müller, A\" ,,\n",
		"empty rows":     "\nid,plan,override.per_hour\n,,\n00123,pro,1500.5\n\n \n\"Müller, A\",,\n,,\n",
		"extra columns":  ",note,override.per_hour,plan,id,\n1,\"a\n\"\"b\"\"\",1500.5,pro,00123,\n2,,,,\"Müller, A\",,\n",
		"ids as text":    "id,plan,override.per_hour\n'00123,pro,1500.5\n\"=\"\"Müller, A\"\"\",,\n",
		"short rows":     "id,plan,override.per_hour\n=\"00123\",pro,1500.5\n\"Müller, A\",\n",
		"files together": "id,plan,override.per_hour\n00123,pro,1500.5\nid,plan,override.per_hour\n00123,pro,1500.50\n\"Müller, A\",,\n",
	} {
		if got := describe(text, Options{}); got != want {
			t.Errorf("%s: %s", name, got)
		}
	}
}

func TestWhatIsUnclearIsRefusedWithItsLineAndCause(t *testing.T) {
	for text, want := range map[string]string{
		" \n":                                     "the file is empty",
		"Customer;plan\na;pro\n":                  `no row has the heading "id"; line 1 has ["Customer" "plan"]`,
		"id,plan,Plan\n":                          "columns 2 and 3 are both plan",
		"id,override.A B\n":                       `any of the limits ["a-b" "a_b"]`,
		"id;override.daily\na;1.500\n":            "line 2: override.daily: 1.500 could be 1.500 or 1500",
		"id,override.daily\na,\"1,500\"\n":        "line 2: override.daily: 1,500 could be 1500 or 1.500",
		"id,override.daily\na,1,500\n":            "line 2: it has 3 cells and the header has 2",
		"id,override.daily\na,$5\nb,-1\n":         `line 3: override.daily: "-1": the amount must not be negative`,
		"id\n1.23457E+11\n":                       "line 2: id: \"1.23457E+11\" looks like a name that was turned into a number",
		"id\na\x00\n":                             "another control character",
		"id\n#N/A\n":                              "line 2: id: #N/A is a spreadsheet's error",
		"id\n't Hooft\n":                          "starts with an apostrophe",
		"id,plan\n\"'a\nb\",x\n,pro\n":            "line 4: an id must be 1 to 256 bytes",
		"id,plan\na,pro\na,free\n":                `line 3: "a" is also on line 2`,
		"id,plan\n\"a,pro\nb,pro\n":               "b plan=pro | line 2: a quote is opened and never closed",
		"id,plan\n\"a,pro\n\"b\",pro\n":           "b plan=pro | line 2: a cell goes on after its closing quote",
		"id,plan,group\na,pr":                     "the file may be cut short",
		"id,plan\na,pro\nTotal,\n":                `line 3: "Total" looks like a total`,
		"id,plan\na,pro\n,\nMade on Monday,\n":    `line 4: "Made on Monday" looks like a total or a note`,
		"id,plan\na,pro\n# the end\n":             "line 3: it has 1 cell",
		`{"version": 1, "consumers": []}`:         "use tollgate policy import",
		"{\"id\":1}\n{\"id\"\n{\"plna\":\"x\"}\n": `line 1: id cannot be a JSON number | line 2: it is not valid JSON: invalid character '{' after object key | line 3: json: unknown field "plna"`,
		"[\n{\"id\":\"a\"},\n{}\n]":               "a plan= group= | line 3: an id must be",
	} {
		if got := describe(text, Options{}); !strings.Contains(got, want) {
			t.Errorf("%q gave %s\nwant %s", text, got, want)
		}
	}
}

func TestOptionsSettleWhatIsUnclear(t *testing.T) {
	const text = "id;Customer No.;Quota\n7;a;1.500\n"
	headings := map[string]string{"id": "customer no", "override.daily": "Quota"}
	for decimal, want := range map[sheet.Decimal]string{sheet.Comma: "a daily=1500", sheet.Point: "a daily=1.5"} {
		if got := describe(text, Options{Headings: headings, Decimal: decimal}); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestAnyRecordSurvivesCSVAndJSON(t *testing.T) {
	if fields := reflect.TypeFor[policy.Record]().NumField(); fields != 5 {
		t.Fatalf("a record has %d fields, and lists carry 5", fields)
	}
	random := rand.New(rand.NewPCG(1, 2))
	pieces := []string{"a", "0", "1.0", "E+11", "'", `"`, "=", ",", ";", "|", "\t", " ", "\r\n", "\r", "\n", "\u00A0", "\uFEFF", "\x00", "é", "Total", "id", "#N/A", "{", " for "}
	name := func() (text string) {
		for range 1 + random.IntN(3) {
			text += pieces[random.IntN(len(pieces))]
		}
		return text
	}
	var records []adminapi.Record
	var lines strings.Builder
	for seen := map[string]bool{}; len(records) < 2000; {
		record := adminapi.Record{ID: name(), Record: policy.Record{Plan: name(), Group: name(), CycleDay: random.IntN(32)}}
		if seen[record.ID] {
			continue
		}
		all := override.List{
			{Limit: "daily", Amount: new(config.Amount(1000 * random.IntN(3000)))},
			{Limit: "daily", Unlimited: true, Expires: time.Unix(random.Int64N(1<<33), 5)},
			{Limit: "a b, c", Amount: new(config.MaxAmount), For: "user=" + name()},
		}
		record.Overrides, record.Special = all.Without(func(override.Override) bool { return random.IntN(2) == 0 }).Split()
		seen[record.ID], records = true, append(records, record)
		testenv.Must(t, json.NewEncoder(&lines).Encode(record))
	}
	var table strings.Builder
	testenv.Must(t, WriteCSV(&table, records))
	for _, text := range []string{string(usertext.Decode([]byte(table.String()))), lines.String()} {
		list, err := Read(text, Options{})
		if testenv.Must(t, err); len(list.Rows) != len(records) {
			t.Fatalf("%d rows were read: %+v", len(list.Rows), list.Problems)
		}
		for i, row := range list.Rows {
			got := adminapi.Record{ID: row.ID, Record: policy.Record{Plan: *row.Plan, Group: *row.Group}}
			if row.CycleDay != nil {
				got.CycleDay = *row.CycleDay
			}
			var all override.List
			for limit, text := range row.Overrides {
				parsed, err := override.Parse(limit, text)
				testenv.Must(t, err)
				all = append(all, parsed...)
			}
			if got.Overrides, got.Special = all.Split(); !reflect.DeepEqual(got, records[i]) {
				t.Fatalf("%#v came back as %#v", records[i], got)
			}
		}
	}
}
