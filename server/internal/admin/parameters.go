package admin

import (
	"encoding/json"
	"maps"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
	"sync"

	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// A parameter is as openapi.json describes it. That file is the only list of what each
// route takes, so a parameter that it lacks is refused.
type parameter struct {
	Reference string `json:"$ref"`
	Name      string
	In        string // "query", "path" or "header"
	Schema    struct {
		Type string
		Enum []string
	}
}

// An openAPIDocument is the part of openapi.json that says what routes take.
type openAPIDocument struct {
	// Paths has the operations by their path, and then by their method.
	Paths      map[string]map[string]struct{ Parameters []parameter }
	Components struct{ Parameters map[string]parameter }
}

// queryParameters returns those of each route, by its pattern and their name.
var queryParameters = sync.OnceValues(func() (map[string]map[string]parameter, error) {
	text, err := files.ReadFile("openapi.json")
	if err != nil {
		return nil, err
	}
	var document openAPIDocument
	if err := json.Unmarshal(text, &document); err != nil {
		return nil, err
	}
	routes := map[string]map[string]parameter{}
	for route, operations := range document.Paths {
		for method, operation := range operations {
			routes[strings.ToUpper(method)+" "+route] = document.inQuery(operation.Parameters)
		}
	}
	return routes, nil
})

func (d *openAPIDocument) inQuery(parameters []parameter) map[string]parameter {
	byName := map[string]parameter{}
	for _, p := range parameters {
		if p.Reference != "" {
			p = d.Components.Parameters[path.Base(p.Reference)]
		}
		if p.In == "query" {
			byName[p.Name] = p
		}
	}
	return byName
}

// checkQuery refuses a query that is malformed, or that the request's route would not honour.
func checkQuery(r *http.Request) error {
	routes, err := queryParameters()
	if err != nil {
		return err
	}
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return invalid("the query is malformed: %v", err)
	}
	known := routes[r.Pattern]
	for _, name := range slices.Sorted(maps.Keys(query)) {
		p, ok := known[name]
		if !ok {
			return invalid("unknown parameter %.40q; this route takes %s", name, usertext.Listed(slices.Collect(maps.Keys(known))))
		}
		if err := p.check(query[name]); err != nil {
			return err
		}
	}
	return nil
}

// check takes an empty value for none, as forms send it. Numbers and times are the route's to read.
func (p *parameter) check(values []string) error {
	choices := p.Schema.Enum
	if p.Schema.Type == "boolean" {
		choices = []string{"true", "false"}
	}
	switch {
	case len(values) > 1 && p.Schema.Type != "array":
		return invalid("%s is given more than once", p.Name)
	case choices != nil && values[0] != "" && !slices.Contains(choices, values[0]):
		return invalid("%s must be %s, not %.40q", p.Name, alternatives(choices), values[0])
	}
	return nil
}

// alternatives words choices as "a, b or c".
func alternatives(choices []string) string {
	last := len(choices) - 1
	if last == 0 {
		return choices[0]
	}
	return strings.Join(choices[:last], ", ") + " or " + choices[last]
}

// isTrue reads a boolean parameter, whose value checkQuery has already checked.
func isTrue(r *http.Request, name string) bool { return r.URL.Query().Get(name) == "true" }
