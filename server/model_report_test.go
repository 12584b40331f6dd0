package server

import (
	"encoding/json"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"time"

	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/server/internal/admin"
	"github.com/tollgate-rls/tollgate/test/model"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// Report reads the admin API's report, which is what users invoice from.
func (f *fleet) Report(replica int, cyclesEnding string) (rows []model.Row) {
	query := url.Values{"from": {time.Now().AddDate(0, 0, -1).Format(time.DateOnly)}}
	for _, r := range f.replicas {
		// A replica that answers a query first writes what it holds of the usage that is asked for.
		for _, id := range model.Consumers {
			f.get(f.adminOf(r), "/consumers/"+id+"/history", query, new(adminapi.History))
		}
	}
	if cyclesEnding != "" {
		query = url.Values{"cycles_ending": {cyclesEnding}}
	}
	if f.wiped {
		// Only a real loss may make the report incomplete. Before one, a refusal fails the test.
		query.Set("partial", "true")
	}
	api := f.adminOf(f.replicas[replica])
	for {
		var page adminapi.UsageReportPage
		f.get(api, "/history", query, &page)
		for _, item := range page.Items {
			rows = append(rows, f.rowsOf(item)...)
		}
		if page.Next == "" {
			return rows
		}
		query.Set("after", page.Next)
	}
}

func (f *fleet) adminOf(r *replica) http.Handler {
	api, err := admin.New(admin.Options{
		Decider: r.decider,
		Policy:  r.stores.policy,
		History: r.observers.usage.Recorder,
		Log:     slog.New(slog.DiscardHandler),
	})
	testenv.Must(f.t, err)
	return api
}

// get calls a route of the model's domain on the handler itself, with no socket.
func (f *fleet) get(api http.Handler, path string, query url.Values, answer any) {
	target := "http://localhost/v1/domains/" + model.Domain + path + "?" + query.Encode()
	response := httptest.NewRecorder()
	api.ServeHTTP(response, httptest.NewRequestWithContext(f.t.Context(), http.MethodGet, target, nil))
	if response.Code != http.StatusOK {
		f.t.Fatalf("GET %s: %d %s", target, response.Code, response.Body)
	}
	testenv.Must(f.t, json.Unmarshal(response.Body.Bytes(), answer))
}

// rowsOf returns a row for each plan and group that a consumer had.
func (f *fleet) rowsOf(item adminapi.ConsumerTotals) (rows []model.Row) {
	parts := item.Parts
	if len(parts) == 0 {
		parts = []adminapi.Part{{Plan: item.Plan, Group: item.Group, Totals: item.Totals}}
	}
	for _, part := range parts {
		rows = append(rows, model.Row{Consumer: item.ID, Plan: part.Plan, Group: part.Group, Figures: f.figuresOf(part.Totals)})
	}
	return rows
}

func (f *fleet) figuresOf(totals adminapi.Totals) map[string]float64 {
	figures := map[string]float64{"allowed": float64(totals.Allowed), "denied": float64(totals.Denied)}
	add := func(name string, number json.Number) {
		amount, err := number.Float64()
		testenv.Must(f.t, err)
		figures[name] = amount
	}
	add("requests", totals.Requests)
	add("refused_probes", totals.RefusedProbes)
	byMeter := map[string]map[string]json.Number{"units": totals.Units, "estimated": totals.Estimated, "unsettled": totals.Unsettled}
	for field, numbers := range byMeter {
		for meter, number := range numbers {
			add(field+"."+meter, number)
		}
	}
	return figures
}
