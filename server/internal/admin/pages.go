package admin

import (
	"net/http"
	"slices"
	"strconv"

	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

const (
	defaultPageSize = 100
	maxPageSize     = 1000
)

func pageSize(r *http.Request) (int, error) { return readLimit(r, defaultPageSize, maxPageSize) }

// readLimit reads the parameter that says how many items an answer may have.
func readLimit(r *http.Request, byDefault, most int) (int, error) {
	limit, err := numberOr(r.URL.Query().Get("limit"), byDefault)
	if err != nil || limit < 1 || limit > most {
		return 0, invalid("limit must be from 1 to %d", most)
	}
	return limit, nil
}

// numberOr reads a parameter's value, and takes an empty one for none.
func numberOr(text string, byDefault int) (int, error) {
	if text == "" {
		return byDefault, nil
	}
	return strconv.Atoi(text)
}

// respondWithPage pages things that are all at hand, by name. It reorders names, and
// describes only those on the page.
func respondWithPage[T any](w http.ResponseWriter, r *http.Request, names []string, describe func(string) T) error {
	size, err := pageSize(r)
	if err != nil {
		return err
	}
	after := r.URL.Query().Get("after")
	names = slices.DeleteFunc(names, func(name string) bool { return name <= after })
	slices.Sort(names)
	page := adminapi.Page[T]{Items: []T{}}
	if len(names) > size {
		names = names[:size]
		page.Next = names[size-1]
	}
	for _, name := range names {
		page.Items = append(page.Items, describe(name))
	}
	return respond(w, page)
}

func first[T any](list []T, most int) []T { return list[:min(len(list), most)] }
